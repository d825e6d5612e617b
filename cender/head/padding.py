"""Voxels that hold no data: a dropped slice, or the border that registration leaves."""

import numpy as np

from cender.core.types import Array

LEAST_SHARE, MOST_SHARE = 0.002, 0.6  # more than that is a background that was cut away


def without_padding(volume: Array) -> Array:
    """The volume with its lowest value raised to the background, if it lies far below."""
    sample = volume[:, ::7, ::7]
    lowest = sample.min()
    if not LEAST_SHARE < (sample == lowest).mean() < MOST_SHARE:
        return volume
    rest = sample[sample > lowest]
    levels = np.unique(rest).astype(float)
    darkest, background = np.percentile(rest, [1, 30], method="lower")
    grey_step = np.diff(levels).min() if len(levels) > 1 else np.inf
    if float(darkest) - float(lowest) <= 3 * max(float(background) - float(darkest), grey_step):
        return volume
    return np.where(volume == lowest, background, volume)
