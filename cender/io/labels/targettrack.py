"""Targettrack's .h5: points in `pointdat`, and masks in each volume's group. Both have x first."""

import logging
from pathlib import Path

import h5py
import numpy as np
import pandas as pd

from cender.core.errors import CenderError
from cender.core.progress import progress
from cender.io.grid import Grid
from cender.io.labels.common import ImportedLabels, build_points
from cender.io.labels.masks import masks_to_tables
from cender.io.settings import TableSettings

log = logging.getLogger(__name__)


def read(files: list[Path], grid: Grid, settings: TableSettings) -> ImportedLabels:
    (path,) = files
    with h5py.File(path, "r") as file:
        points = file["pointdat"][()] if "pointdat" in file else np.empty((0, 0, 3))
        t, ids = np.nonzero(np.isfinite(points).all(axis=2))
        masked = {int(key) for key in file if key.isdecimal() and f"{key}/mask" in file}
        if not masked and not len(t):
            raise CenderError(
                f"{path} holds no annotations: neither ZephIR's, nor Targettrack's points or masks."
            )
        stated = Grid.from_values(shape=[file.attrs[key] for key in "TCDHW" if key in file.attrs])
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
