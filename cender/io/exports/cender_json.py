"""CeNDeR's results: a JSON file for each volume, with everything counted from 1."""

import json
from pathlib import Path

import numpy as np

from cender.core.errors import CenderError
from cender.core.progress import progress
from cender.core.types import UNKNOWN
from cender.io.exports.content import Content
from cender.io.grid import box_pixels
from cender.io.labels.cender_json import LAST_MATCHED
from cender.io.settings import ExportSettings


def _name(t: int) -> str:
    return f"{t + 1:03d}.json"


def files(content: Content) -> tuple[str, ...]:
    content.require_in_image("cender")
    if (content.ids >= LAST_MATCHED).any():
        raise CenderError(
            f"CeNDeR's JSON would show id {content.ids[-1]} as unmatched; use ids below "
            f"{LAST_MATCHED}, or another format."
        )
    return tuple(map(_name, range(content.volumes)))


def write(content: Content, folder: Path, settings: ExportSettings) -> None:
    voxel = content.grid.voxel("format=cender")
    for t in progress(range(content.volumes), "Writing JSON"):
        points = content.boxed(t)
        unknown, regions = points.ids == UNKNOWN, points.regions
        keys = np.where(unknown, LAST_MATCHED + np.cumsum(unknown), points.ids + 1).tolist()
        boxes: dict[int, list[list[int]]] = {key: [] for key in keys}
        if regions:
            regions = regions[np.argsort(regions.z, kind="stable")]
            slices = np.rint(regions.z / voxel[2]).astype(np.int64)
            rows = np.column_stack([box_pixels(regions.boxes, voxel), slices]).clip([0, 0, 1, 1, 0])
            for neuron, row in zip(regions.neuron.tolist(), (rows + 1).tolist(), strict=True):
                boxes[keys[neuron]].append(row)
        (folder / _name(t)).write_text(json.dumps(boxes, separators=(",", ":")) + "\n", "utf-8")
