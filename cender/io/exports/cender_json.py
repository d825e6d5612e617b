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


def plan_files(content: ExportData) -> tuple[str, ...]:
    content.require_in_image("cender")
    if (content.ids >= MAX_MATCHED_KEY).any():
        raise CenderError(
            f"CeNDeR's JSON would show id {content.ids[-1]} as unmatched; use ids below "
            f"{MAX_MATCHED_KEY}, or another format."
        )
    return tuple(map(_file_name, range(content.volumes)))


def write(content: ExportData, folder: Path, settings: ExportSettings) -> None:
    voxel = content.grid.require_voxel("format=cender")
    for t in progress(range(content.volumes), "Writing JSON"):
        points = content.boxed(t)
        unknown, regions = points.ids == UNKNOWN, points.regions
        keys = np.where(unknown, MAX_MATCHED_KEY + np.cumsum(unknown), points.ids + 1).tolist()
        boxes: dict[int, list[list[int]]] = {key: [] for key in keys}
        if regions:
            regions = regions[np.argsort(regions.z, kind="stable")]
            slices = np.rint(regions.z / voxel[2]).astype(np.int64)
            rows = np.column_stack([edges_to_pixels(regions.boxes, voxel), slices]).clip(
                [0, 0, 1, 1, 0]
            )
            for neuron, row in zip(regions.neuron.tolist(), (rows + 1).tolist(), strict=True):
                boxes[keys[neuron]].append(row)
        (folder / _file_name(t)).write_text(
            json.dumps(boxes, separators=(",", ":")) + "\n", "utf-8"
        )
