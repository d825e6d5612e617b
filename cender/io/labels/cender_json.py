"""CeNDeR's results: 001.json, 002.json, ..., from id to boxes, with everything counted from 1."""

from pathlib import Path

import numpy as np

from cender.core.errors import CenderError
from cender.core.types import UNKNOWN, Array
from cender.io.grid import Grid
from cender.io.labels.common import (
    ImportedLabels,
    build_regions,
    parse_times,
    read_json,
    reading_as,
)
from cender.io.settings import TableSettings

MAX_MATCHED_KEY = 2000  # higher keys are neurons without an identity
KIND = "CeNDeR's results"


def _parse_boxes(path: Path, content: dict[str, list[list[float]]]) -> Array:
    """Return (R, 6) rows of key, x0, y0, x1, y1, z, counted from 1 as in the file."""
    rows = []
    for key, boxes in content.items():
        if not key.strip().isdecimal() or int(key) < 1:
            raise CenderError(f"{path} has the key {key!r}; CeNDeR's are ids counted from 1.")
        for box in boxes:
            if not isinstance(box, list) or len(box) != 5 or not float(box[4]) >= 1:
                raise CenderError(
                    f"{path}: id {key} has {str(box)[:60]}, but a box is [x0,y0,x1,y1,z], counted "
                    "from 1."
                )
            rows.append([int(key), *box])
    return np.array(rows, float).reshape(-1, 6)


def read(files: list[Path], grid: Grid, settings: TableSettings) -> ImportedLabels:
    blocks = []
    for path in files:
        content = read_json(path)
        if isinstance(content, dict) and "shapes" in content:
            raise CenderError(
                f"{path} is LabelMe's and has no neurons; give its folder as table.heads=, beside "
                "a table of neurons."
            )
        with reading_as(path, KIND):
            blocks.append(_parse_boxes(path, content))
    t = np.repeat(parse_times(files, 1, KIND), [len(block) for block in blocks])
    rows, voxel = np.vstack(blocks) - 1, grid.require_voxel(files[0])
    ids = np.where(rows[:, 0] < MAX_MATCHED_KEY, rows[:, 0], UNKNOWN)
    regions = build_regions(t, ids, rows[:, 1:5], rows[:, 5], voxel)
    return ImportedLabels(regions=regions.assign(neuron=rows[:, 0].astype(np.int64)))
