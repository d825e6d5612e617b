"""A ZephIR folder: annotations, worldlines, metadata and, if it is given, the recording."""

import colorsys
import json
import logging
from pathlib import Path
from typing import Any

import numpy as np

from cender.core.errors import CenderError
from cender.core.progress import progress
from cender.core.types import Array, Recording
from cender.core.version import __version__
from cender.io.exports.common import ExportData, create_hdf5
from cender.io.labels.common import EXPORT_FORMAT
from cender.io.labels.zephir import ANNOTATIONS, BY_CENDER, METADATA, NO_NAME, WORLDLINES
from cender.io.settings import ExportSettings
from cender.io.tables import XYZ

DATA = "data.h5"
SAMPLED_VOLUMES = 12  # from which each channel's contrast is set
MIN_SIGNAL_TO_NOISE, BRIGHT_QUANTILE = 5, 0.995
HUE_STEP = 0.618  # between the hues of successive ids, which keeps them apart

log = logging.getLogger(__name__)


def _require_shape(data: ExportData) -> tuple[int, ...]:
    if data.grid.shape is None:
        raise CenderError(
            "ZephIR's coordinates are fractions of the image, whose shape is not known; give "
            "recording=."
        )
    return data.grid.shape


def plan_files(data: ExportData) -> tuple[str, ...]:
    _require_shape(data)
    data.require_in_image("zephir")
    if data.identified.empty:
        raise CenderError("ZephIR holds only neurons that have an id; run `cender track` first.")
    if data.ids[-1] > np.iinfo(np.uint32).max:
        raise CenderError(f"ZephIR cannot hold the id {data.ids[-1]}; use smaller ids.")
    return (ANNOTATIONS, WORLDLINES, METADATA, *([] if data.recording is None else [DATA]))


def _pick_colour(id: int) -> str:
    red, green, blue = (round(255 * c) for c in colorsys.hsv_to_rgb(id * HUE_STEP % 1, 0.7, 1))
    return f"#{red:02x}{green:02x}{blue:02x}"


def _write_columns(path: Path, **columns: Array) -> None:
    with create_hdf5(path) as file:
        for name, values in columns.items():
            file[name] = values


def _read_finite(recording: Recording, t: int, channel: int) -> Array:
    return np.nan_to_num(recording.read(t, channel).astype(np.float32), posinf=0, neginf=0)


def _measure_levels(volume: Array) -> tuple[float, float]:
    """Return a volume's background, and the top of its signal, however few voxels that fills."""
    dark, background = np.quantile(volume, [0.16, 0.5])  # a standard deviation apart
    paired = np.minimum(volume, np.roll(volume, 1, axis=-1))  # without hot pixels
    signal = paired[paired > background + MIN_SIGNAL_TO_NOISE * (background - dark)]
    return background, np.quantile(signal, BRIGHT_QUANTILE) if signal.size else volume.max()


def _choose_limits(recording: Recording, channel: int) -> tuple[float, float]:
    """Return the values that become 0 and 255. Neither a flash nor a blank volume sets them."""
    times = np.unique(np.linspace(0, len(recording) - 1, SAMPLED_VOLUMES).round().astype(int))
    levels = np.array(
        [_measure_levels(_read_finite(recording, t, channel)) for t in times.tolist()]
    )
    low, high = float(np.median(levels[:, 0])), float(np.quantile(levels[:, 1], 0.75))
    return low, high if high > low else low + 1


def _write_recording(
    path: Path, recording: Recording, seconds: Array | None
) -> list[tuple[float, float]]:
    """Write the images in 8 bits, and return each channel's limits.

    ZephIR's annotator sends the bytes to the screen as they are. Its tracker only divides by the
    maximum, so a camera's offset would leave it little contrast.
    """
    limits = [_choose_limits(recording, channel) for channel in range(recording.channels)]
    with create_hdf5(path) as file:
        array = file.create_dataset("data", recording.shape, np.uint8)
        for t in progress(range(len(recording)), "Writing the recording"):
            for channel, (low, high) in enumerate(limits):
                scaled = (_read_finite(recording, t, channel) - low) * (255 / (high - low))
                array[t, channel] = np.rint(scaled).clip(0, 255).astype(np.uint8)
        if seconds is not None:
            file["times"] = seconds
    return limits


def write(data: ExportData, folder: Path, settings: ExportSettings) -> None:
    points, shape = data.identified, _require_shape(data)
    voxel = data.grid.require_voxel("format=zephir")
    if unknown := len(data.tables.neurons) - len(points):
        log.warning("ZephIR has no place for the %d neuron(s) without an id.", unknown)
    fractions = (points[XYZ].to_numpy(float) / voxel + 0.5) / shape[:1:-1]
    provenance = points["provenance"].fillna("") if "provenance" in points else [""] * len(points)
    _write_columns(
        folder / ANNOTATIONS,
        id=np.arange(1, len(points) + 1, dtype=np.uint32),
        t_idx=points["t"].to_numpy(np.uint32),
        worldline_id=points["id"].to_numpy(np.uint32),
        parent_id=np.zeros(len(points), np.uint32),
        provenance=np.array([str(by or BY_CENDER).encode() for by in provenance], "S4"),
        **dict(zip(XYZ, fractions.astype(np.float32).T, strict=True)),
    )
    names = np.array([(name or NO_NAME).encode() for name in data.names])
    _write_columns(
        folder / WORLDLINES,
        id=data.ids.astype(np.uint32),
        name=names.astype(f"S{max(names.itemsize, 8)}"),
        color=np.array([_pick_colour(id) for id in data.ids.tolist()], "S7"),
    )
    metadata: dict[str, Any] = {f"shape_{a}": n for a, n in zip("tczyx", shape, strict=True)}
    if data.recording is not None:
        limits = _write_recording(folder / DATA, data.recording, data.seconds)
        metadata |= {"dtype": "uint8", "contrast_limits": limits}
    metadata |= {"voxel_size_um": voxel.tolist(), "cender_format": EXPORT_FORMAT}
    text = json.dumps(metadata | {"cender_version": __version__}, indent=4)
    (folder / METADATA).write_text(text + "\n", "utf-8", newline="\n")
