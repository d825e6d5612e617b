"""Targettrack's .h5: points in `pointdat`, and masks in each volume's group. Both have x first."""

import logging
from pathlib import Path

import h5py
import numpy as np
import pandas as pd

from cender.core.errors import CenderError
from cender.core.progress import progress
from cender.io.grid import Grid
from cender.io.labels.common import ImportedLabels, build_points, open_hdf5
from cender.io.labels.masks import masks_to_tables
from cender.io.settings import TableSettings

log = logging.getLogger(__name__)


def _read_shape(file: h5py.File, grid: Grid) -> list[int] | None:
    """Return (T, C, Z, Y, X). Targettrack's own ND2 converter swaps the attributes W and H."""
    if not {*"TCDHW"} <= {*file.attrs}:
        return None
    volumes, channels, *zyx = (int(file.attrs[key]) for key in "TCDHW")
    names = (f"{key}/{part}" for key in file if key.isdecimal() for part in ("frame", "mask"))
    if stored := next((name for name in names if name in file), None):
        zyx = file[stored].shape[::-1][:3]
    elif grid.shape and grid.shape[2:] == (zyx[0], zyx[2], zyx[1]):
        zyx = list(grid.shape[2:])
    return [volumes, channels, *zyx]


def read(files: list[Path], grid: Grid, settings: TableSettings) -> ImportedLabels:
    (path,) = files
    with open_hdf5(path) as file:
        points = file["pointdat"][()] if "pointdat" in file else np.empty((0, 0, 3))
        t, ids = np.nonzero(np.isfinite(points).all(axis=2))
        masked = {int(key) for key in file if key.isdecimal() and f"{key}/mask" in file}
        if not masked and not len(t):
            raise CenderError(
                f"{path} holds no annotations: neither ZephIR's, nor Targettrack's points or masks."
            )
        stated = Grid.from_values(shape=_read_shape(file, grid))
        if stated.shape:
            grid.require_shape(stated.shape[2:], path)
        voxel = grid.require_voxel(path)
        neurons = build_points(t, ids, points[t, ids] * voxel)
        if both := masked & set(t.tolist()):
            log.info("%d volume(s) of %s have points and masks; points are used.", len(both), path)
        if masked == both:
            return ImportedLabels(neurons, grid=stated)
        times = progress(sorted(masked - both), "Reading labels")
        masks = ((time, file[f"{time}/mask"][()].T) for time in times)
        centres, regions = masks_to_tables(masks, voxel, np.asarray, str(path))
    neurons = pd.concat([neurons.assign(neuron=ids), centres]).sort_values("t", kind="stable")
    return ImportedLabels(neurons, regions, grid=stated)
