"""A ZephIR folder: annotations, worldlines, metadata and, if it is given, the recording."""

import colorsys
import json
import logging
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cender.core.errors import CenderError
from cender.core.progress import progress
from cender.core.types import Array, Recording
from cender.core.version import __version__
from cender.io.exports.common import ExportData
from cender.io.labels.common import EXPORT_FORMAT
from cender.io.labels.zephir import ANNOTATIONS, BY_CENDER, METADATA, NO_NAME, WORLDLINES
from cender.io.settings import ExportSettings
from cender.io.tables import XYZ

DATA = "data.h5"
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
    with h5py.File(path, "w") as file:
        for name, values in columns.items():
            file[name] = values


def _write_recording(path: Path, recording: Recording) -> str:
    """Write the images, and return the name of their dtype."""
    dtype = recording.read(0, 0).dtype
    with h5py.File(path, "w") as file:
        array = file.create_dataset("data", recording.shape, dtype)
        for t in progress(range(len(recording)), "Writing the recording"):
            for channel in range(recording.channels):
                array[t, channel] = recording.read(t, channel)
        if recording.rate:
            file["times"] = np.arange(len(recording)) / recording.rate
    return dtype.name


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
        metadata["dtype"] = _write_recording(folder / DATA, data.recording)
    metadata |= {"voxel_size_um": voxel.tolist(), "cender_format": EXPORT_FORMAT}
    text = json.dumps(metadata | {"cender_version": __version__}, indent=4)
    (folder / METADATA).write_text(text + "\n", "utf-8")
