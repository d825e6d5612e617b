"""fDNC's point clouds: a .npy for each volume, with rows of x, y, z and label."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd

from cender.core.errors import CenderError
from cender.core.types import UNKNOWN, Array
from cender.io.grid import Grid
from cender.io.labels.common import ImportedLabels, build_points, parse_file_numbers, reading_as
from cender.io.settings import TableSettings

UNIT_UM = 84.0
MAX_COORDINATE = 15.0  # units from the centre: more than a whole worm's length

log = logging.getLogger(__name__)


def _read_cloud(path: Path) -> Array:
    with reading_as(path, "an array of plain numbers; pickled objects are never loaded"):
        cloud = np.lib.format.open_memmap(path, "r")
    if cloud.ndim != 2 or cloud.shape[1] != 4 or cloud.dtype.kind != "f":
        raise CenderError(
            f"{path} holds {cloud.dtype} of shape {cloud.shape}, not fDNC's rows of x, y, z, "
            "label; save a table as CSV, and a label image as TIFF."
        )
    if (np.abs(cloud[:, :3]) > MAX_COORDINATE).any() or (cloud[:, 3] != np.rint(cloud[:, 3])).any():
        raise CenderError(
            f"{path} is not fDNC's x, y, z in units of {UNIT_UM:g} µm and a whole label; save it "
            "as a CSV table with the header t,id,x,y,z."
        )
    return np.array(cloud, float)


def read(files: list[Path], grid: Grid, settings: TableSettings) -> ImportedLabels:
    if grid.shape:
        raise CenderError(
            f"{files[0]} is centred on its own neurons, so it has no place in a recording; give "
            "it alone, as input= of track or train."
        )
    numbers, times = parse_file_numbers(files), list(range(len(files)))
    if numbers and settings.first_index is not None:
        times = [number - settings.first_index for number in numbers]
    elif numbers and np.ptp(numbers) >= len(files):
        log.warning(
            "The files' numbers have gaps, but t counts the files in order; "
            "table.first_index=0 or 1 would take t from the names."
        )
    frames = [
        build_points(t, cloud[:, 3].clip(UNKNOWN), cloud[:, :3] * UNIT_UM)
        for t, cloud in zip(times, map(_read_cloud, files), strict=True)
    ]
    return ImportedLabels(pd.concat(frames))
