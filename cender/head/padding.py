"""Voxels that hold no data: a dropped slice, or the border that registration leaves."""

import numpy as np

from cender.core.types import Array

LEAST_SHARE, MOST_SHARE = 0.002, 0.6  # more than that is a background that was cut away


def _share_inside(empty: Array) -> float:
    """Leaving out whole slices, rows and columns, of which padding may have any number."""
    used = [~empty.all(axis=others) for others in ((1, 2), (0, 2), (0, 1))]
    return float(empty[np.ix_(*used)].mean())


def without_padding(volume: Array) -> Array:
    """The volume with its lowest value raised to the background, if it lies far below."""
    sample = volume[:, ::7, ::7]
    lowest = sample.min()
    empty = sample == lowest
    if not LEAST_SHARE < empty.mean() < 1 or _share_inside(empty) >= MOST_SHARE:
        return volume
    rest = sample[~empty]
    levels = np.unique(rest).astype(float)
    darkest, background = np.percentile(rest, [1, 30], method="lower")
    grey_step = np.diff(levels).min() if len(levels) > 1 else np.inf
    if float(darkest) - float(lowest) <= 3 * max(float(background) - float(darkest), grey_step):
        return volume
    return np.where(volume == lowest, background, volume)
