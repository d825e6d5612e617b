"""Plain brightness in one channel of one volume, with no model of the nuclei."""

import numpy as np

from cender.core.types import Array, VoxelSize


def background(volume: Array) -> float:
    """The camera's offset, taken as the median: most of any volume is outside the nuclei."""
    sample = volume[:, ::3, ::3]
    lit = sample[sample != 0]
    # Zeros far below everything else are padding, not background.
    padded = 0 < len(lit) < sample.size and np.percentile(lit, 1) > np.median(lit) / 2
    return float(np.median(lit if padded else sample))


def brighter_than_around(volume: Array, voxel: VoxelSize, positions: Array) -> Array:
    """Whether each position is on a peak, as most nuclei's centres are."""
    steps = 2.0 * np.array([[0, 0, 0], [1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]])
    own, *around = (sphere_means(volume, voxel, positions + step, 0.8) for step in steps)
    return own > np.mean(around, axis=0)


def sphere_means(volume: Array, voxel: VoxelSize, positions: Array, radius: float) -> Array:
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
