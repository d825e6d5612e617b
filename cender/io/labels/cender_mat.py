"""CeNDeR's labels: `neuron_boxes`, a cell of volumes × slices with a struct for each box."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from cender.core.errors import CenderError
from cender.core.types import UNKNOWN, Array
from cender.io.grid import Grid
from cender.io.labels.common import Labels, regions_frame

VARIABLE = "neuron_boxes"
FIELDS = ("isinlier", "idx", "slice", "identifier", "position")

log = logging.getLogger(__name__)


def _box(struct: dict[str, Any]) -> list[float]:
    """Whether it is an inlier, its id, and its pixels as CeNDeR itself counts them."""
    fields = {name.lower(): value for name, value in struct.items()}
    if not {"idx", "position"} <= fields.keys():
        fields = dict(zip(FIELDS, struct.values(), strict=True))
    x, y, width, height = np.ravel(fields["position"]).astype(float)
    numbers = np.ravel(fields["idx"])
    id = float(numbers[0]) - 1 if len(numbers) and numbers[0] > 0 else UNKNOWN
    inlier = bool(np.all(fields.get("isinlier", True)))
    return [inlier, id, *np.trunc([x - 1, y - 1, x + width, y + height])]


def read_boxes(cells: Array, path: Path, grid: Grid, inliers_only: bool) -> Labels:
    voxel = grid.voxel(path)
    rows = np.array(
        [[t, z, *_box(box)] for (t, z), boxes in np.ndenumerate(cells) for box in boxes if len(box)]
    ).reshape(-1, 8)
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
    regions = regions_frame(rows[:, 0], rows[:, 3], rows[:, 4:], rows[:, 1], voxel)
    twice = regions.duplicated(["t", "id", "z"], keep=False) & (regions["id"] != UNKNOWN)
    if twice.any():
        log.warning("%d boxes in %s share an id in one slice, and lose it.", twice.sum(), path)
        regions.loc[twice, "id"] = UNKNOWN
    return Labels(regions=regions)
