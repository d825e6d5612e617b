"""Plain brightness in one channel of one volume, with no model of the nuclei."""

import numpy as np

from cender.core.types import Array, VoxelSize

FULL_SCALES = {2**bits - 1 for bits in (8, 10, 11, 12, 14, 15, 16)}
MIN_CLIPPED_VOXELS = 8


def estimate_background(volume: Array) -> float:
    """The camera's offset, taken as the median: most of any volume is outside the nuclei."""
    sample = volume[:, ::3, ::3]
    lit = sample[sample != 0]
    # Zeros far below everything else are padding, not background.
    padded = 0 < len(lit) < sample.size and np.percentile(lit, 1) > np.median(lit) / 2
    return float(np.median(lit if padded else sample))


def is_on_peak(volume: Array, voxel: VoxelSize, positions: Array) -> Array:
    """Whether each position is on a peak, as most nuclei's centres are."""
    steps = 2.0 * np.array([[0, 0, 0], [1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]])
    own, *around = (average_in_spheres(volume, voxel, positions + step, 0.8) for step in steps)
    return own > np.mean(around, axis=0)


def average_in_spheres(volume: Array, voxel: VoxelSize, positions: Array, radius: float) -> Array:
    """The mean within `radius` of each (x, y, z), or its nearest voxel; NaN outside the volume."""
    size, last = np.array(voxel), np.array(volume.shape[::-1]) - 1
    reach = np.ceil(radius / size).astype(int)
    steps = np.indices(2 * reach + 1).reshape(3, -1).T - reach
    nearest = np.rint(positions / size).astype(int)
    voxels = nearest[:, None] + steps
    within = (((voxels * size - positions[:, None]) ** 2).sum(axis=2) <= radius**2) | ~steps.any(1)
    within &= ((voxels >= 0) & (voxels <= last)).all(axis=2)
    x, y, z = voxels.clip(0, last).transpose(2, 0, 1)
    counts = within.sum(axis=1)
    return (volume[z, y, x] * within).sum(axis=1, dtype=float) / np.where(counts, counts, np.nan)


def find_clipping_level(volume: Array) -> float:
    """Infinite if no voxel is clipped."""
    if not volume.size:
        return np.inf
    top = volume.max()
    if volume.dtype.kind in "iu" and top == np.iinfo(volume.dtype).max:
        return float(top)
    pile = np.count_nonzero(volume == top)
    if pile > 1 and float(top) in FULL_SCALES:
        return float(top)
    if pile < MIN_CLIPPED_VOXELS:
        return np.inf
    # Scaled, or less an offset, the level can be anything; but noise never piles up at one value.
    near = np.count_nonzero(volume > top - 0.01 * (float(top) - float(volume.min())))
    return float(top) if pile > near / 2 and _has_camera_noise(volume) else np.inf


def _has_camera_noise(volume: Array) -> bool:
    """Noisy, unlike a drawing, and with more values than a few levels of dark noise."""
    rows = volume[:, ::4].astype(float)
    slopes = np.diff(rows)
    zigzag = np.count_nonzero(slopes[..., 1:] * slopes[..., :-1] < 0) > 0.25 * rows.size
    return bool(zigzag) and len(np.unique(rows)) > 50
