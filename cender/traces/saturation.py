"""The value at which a camera clipped a volume."""

import numpy as np

from cender.core.types import Array

FULL_SCALES = {2**bits - 1 for bits in (8, 10, 11, 12, 14, 15, 16)}
LEAST_PILE = 8


def clipping_level(volume: Array) -> float:
    """Infinite if no voxel is clipped."""
    if not volume.size:
        return np.inf
    top = volume.max()
    if volume.dtype.kind in "iu" and top == np.iinfo(volume.dtype).max:
        return float(top)
    pile = np.count_nonzero(volume == top)
    if pile > 1 and float(top) in FULL_SCALES:
        return float(top)
    if pile < LEAST_PILE:
        return np.inf
    # Scaled, or less an offset, the level can be anything; but noise never piles up at one value.
    near = np.count_nonzero(volume > top - 0.01 * (float(top) - float(volume.min())))
    return float(top) if pile > near / 2 and _from_a_camera(volume) else np.inf


def _from_a_camera(volume: Array) -> bool:
    """Noisy, unlike a drawing, and with more values than a few levels of dark noise."""
    rows = volume[:, ::4].astype(float)
    slopes = np.diff(rows)
    zigzag = np.count_nonzero(slopes[..., 1:] * slopes[..., :-1] < 0) > 0.25 * rows.size
    return bool(zigzag) and len(np.unique(rows)) > 50
