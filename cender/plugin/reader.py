"""File > Open in napari: a recording in µm, with the neurons if the path is a results folder."""

import weakref
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from cender.io.manifests import RESULTS
from cender.io.recordings.listing import is_recording_path

SOURCE = "cender_input"  # in a layer's metadata: the path that it was read from

LayerData = tuple[Any, dict[str, Any], str]


def resolve_input(path: Path) -> Path:
    return path.parent if path.name == RESULTS else path


def reader_for(path: str | list[str]) -> Callable[[str], list[LayerData]] | None:
    if isinstance(path, list):
        return None
    source = resolve_input(Path(path))
    return read if (source / RESULTS).is_file() or is_recording_path(source) else None


def read(path: str) -> list[LayerData]:
    # napari asks `reader_for` about every file, which must not wait for PyTorch.
    from cender.config import load_config
    from cender.editing.paths import find_recording
    from cender.editing.predictions import load_predictions
    from cender.inputs.provenance import inherit_settings
    from cender.inputs.recording import open_recording
    from cender.viewer.images import build_image_layers, get_layer_geometry
    from cender.viewer.scene import COLOURS, RING_SIZE

    source = resolve_input(Path(path))
    is_results, metadata = (source / RESULTS).is_file(), {"metadata": {SOURCE: str(source)}}
    config = load_config(inherit_settings(source, {}, None) if is_results else {})
    with ExitStack() as files:
        stored = find_recording(source) if is_results else source
        recording = files.enter_context(open_recording(stored, config))
        # The layers share this copy, and the files stay open until the last of them is gone.
        shared = replace(recording)
        images = build_image_layers(shared, config.channels)
        layers: list[LayerData] = [(data, options | metadata, "image") for data, options in images]
        if is_results:
            table = load_predictions(source, recording, config).table
            geometry = get_layer_geometry(recording.voxel_size, timed=True)
            style = {
                "name": "neurons (a copy)",
                "features": {"id": table["id"].to_numpy()},
                "size": RING_SIZE / recording.voxel_size.x,
                "face_color": "transparent",
                "border_color": COLOURS["tracked"],
            }
            voxels = table[["t", "z", "y", "x"]].to_numpy(float) / geometry["scale"]
            inside = voxels.clip(0, [n - 1 for n in layers[0][0].shape])
            layers.append((inside, style | geometry | metadata, "points"))
        weakref.finalize(shared, files.pop_all().close)
    return layers
