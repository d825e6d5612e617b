"""CeNDeR's results: a JSON file for each volume, with everything counted from 1."""

import json
from pathlib import Path

import numpy as np

from cender.core.errors import CenderError
from cender.core.progress import progress
from cender.core.types import UNKNOWN
from cender.io.exports.common import ExportData
from cender.io.grid import edges_to_pixels
from cender.io.labels.cender_json import MAX_MATCHED_KEY
from cender.io.settings import ExportSettings


def _file_name(t: int) -> str:
    return f"{t + 1:03d}.json"


def plan_files(data: ExportData) -> tuple[str, ...]:
    data.require_in_image("cender")
    if (data.ids >= MAX_MATCHED_KEY).any():
        raise CenderError(
            f"CeNDeR's JSON would show id {data.ids[-1]} as unmatched; use ids below "
            f"{MAX_MATCHED_KEY}, or another format."
        )
    return tuple(map(_file_name, range(data.volumes)))


def write(data: ExportData, folder: Path, settings: ExportSettings) -> None:
    voxel = data.grid.require_voxel("format=cender")
    for t in progress(range(data.volumes), "Writing JSON"):
        points = data.with_boxes(t)
        unknown, regions = points.ids == UNKNOWN, points.regions
        keys = np.where(unknown, MAX_MATCHED_KEY + np.cumsum(unknown), points.ids + 1).tolist()
        boxes: dict[int, list[list[int]]] = {key: [] for key in keys}
        if regions:
            regions = regions[np.argsort(regions.z, kind="stable")]
            slices = np.rint(regions.z / voxel[2]).astype(np.int64)
            pixels = edges_to_pixels(regions.boxes, voxel)
            rows = np.column_stack([pixels, slices]).clip([0, 0, 1, 1, 0])
            for neuron, row in zip(regions.neuron.tolist(), (rows + 1).tolist(), strict=True):
                boxes[keys[neuron]].append(row)
        text = json.dumps(boxes, separators=(",", ":"))
        (folder / _file_name(t)).write_text(text + "\n", "utf-8", newline="\n")
