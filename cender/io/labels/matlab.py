"""Labels in a .mat: the file that `export` writes, or CeNDeR's volumes × slices cell of boxes."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cender.core.errors import CenderError
from cender.core.types import UNKNOWN, Array
from cender.io.grid import Grid
from cender.io.labels.common import (
    ImportedLabels,
    build_regions,
    build_times,
    build_traces,
    check_format,
)
from cender.io.mat_variables import read_variables
from cender.io.settings import TableSettings

BOXES_VARIABLE = "neuron_boxes"
BOX_FIELDS = ("isinlier", "idx", "slice", "identifier", "position")
# `axes` would hide the MATLAB function of that name.
TABLES = {"neurons": "neurons", "regions": "regions", "axes": "head_axes"}
OTHER_VARIABLES = ("cender_format", "voxel_size", "shape_tczyx", "rate", "ids", "traces", "time_s")

log = logging.getLogger(__name__)


def _parse_box(struct: dict[str, Any]) -> list[float]:
    """Return whether the box is an inlier, its id, and its pixels as CeNDeR counts them."""
    fields = {name.lower(): value for name, value in struct.items()}
    if not {"idx", "position"} <= fields.keys():
        fields = dict(zip(BOX_FIELDS, struct.values(), strict=True))
    x, y, width, height = np.ravel(fields["position"]).astype(float)
    numbers = np.ravel(fields["idx"])
    id = float(numbers[0]) - 1 if len(numbers) and numbers[0] > 0 else UNKNOWN
    inlier = bool(np.all(fields.get("isinlier", True)))
    return [inlier, id, *np.trunc([x - 1, y - 1, x + width, y + height])]


def _read_boxes(cells: Array, path: Path, grid: Grid, inliers_only: bool) -> ImportedLabels:
    voxel = grid.require_voxel(path)
    structs = ((t, z, box) for (t, z), boxes in np.ndenumerate(cells) for box in boxes if len(box))
    rows = np.array([[t, z, *_parse_box(box)] for t, z, box in structs]).reshape(-1, 8)
    if grid.shape and (rows[:, 1] >= grid.shape[2]).any():
        raise CenderError(
            f"{path} has boxes in slice {rows[:, 1].max() + 1:.0f}, but the recording has "
            f"{grid.shape[2]} slices; give the recording that it was made for."
        )
    if inliers_only:
        rows = rows[rows[:, 2] == 1]
    elif outliers := int((rows[:, 2] == 0).sum()):
        log.warning(
            "%d of the %d boxes in %s have isinlier=0; table.checked_only=true would drop them.",
            outliers,
            len(rows),
            path,
        )
    regions = build_regions(rows[:, 0], rows[:, 3], rows[:, 4:], rows[:, 1], voxel)
    twice = regions.duplicated(["t", "id", "z"], keep=False) & (regions["id"] != UNKNOWN)
    if twice.any():
        log.warning("%d boxes in %s share an id in one slice, and lose it.", twice.sum(), path)
        regions.loc[twice, "id"] = UNKNOWN
    return ImportedLabels(regions=regions)


def _from_struct(struct: list[dict[str, Any]]) -> pd.DataFrame:
    (columns,) = struct
    return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()})


def read(files: list[Path], grid: Grid, settings: TableSettings) -> ImportedLabels:
    (path,) = files
    found = read_variables(path, [BOXES_VARIABLE, *TABLES.values(), *OTHER_VARIABLES])
    if BOXES_VARIABLE in found:
        return _read_boxes(found[BOXES_VARIABLE], path, grid, settings.checked_only)
    if not {"cender_format", "neurons"} <= found.keys():
        raise CenderError(
            f"{path} has no {BOXES_VARIABLE}, as CeNDeR's labels do, and is not from `cender "
            "export`; save other tables as CSV, with writetable."
        )
    check_format(found["cender_format"].item(), path)
    rate = found["rate"].item() if "rate" in found else None
    return ImportedLabels(
        **{table: _from_struct(found[name]) for table, name in TABLES.items() if name in found},
        traces=build_traces(found["traces"], found["ids"]) if "traces" in found else None,
        times=build_times(found["time_s"]) if "time_s" in found else None,
        grid=Grid.from_values(found.get("voxel_size"), found.get("shape_tczyx"), rate),
        in_voxels=False,
    )
