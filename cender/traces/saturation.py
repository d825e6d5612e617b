"""The value at which a camera clipped a volume."""

import numpy as np

from cender.core.types import Array

FULL_SCALES = {2**bits - 1 for bits in (8, 10, 11, 12, 14, 15, 16)}
LEAST_PILE = 8


def clipping_level(volume: Array) -> float:
    """Infinite if no voxel is clipped."""
    top = volume.max()
    if volume.dtype.kind in "iu" and top == np.iinfo(volume.dtype).max:
        return float(top)
    pile = np.count_nonzero(volume == top)
    if pile > 1 and float(top) in FULL_SCALES:
        return float(top)
    if pile < LEAST_PILE:
        return np.inf
    # Scaled, or less an offset, the level can be anything; but noise never piles up at one value.
    noisy = np.mean(volume[:, ::4, 1:] != volume[:, ::4, :-1]) > 0.5
    just_below = np.count_nonzero(volume > top - 0.01 * (float(top) - float(volume.min()))) - pile
    return (
        float(top)
        if noisy and pile > just_below and np.ptp(volume) > 50 * _step(volume)
        else np.inf
    )


def _step(volume: Array) -> float:
    """The least difference between values, so that a few levels of dark noise count as none."""
    return float(np.diff(np.unique(volume[:, ::4, ::4]).astype(float)).min(initial=np.inf))
