"""Statistics of one volume that need no model of the nuclei: background, means and clipping."""

import numpy as np

from cender.core.types import Array, VoxelSize

FULL_SCALES = {2**bits - 1 for bits in (8, 10, 11, 12, 14, 15, 16)}
MIN_CLIPPED_VOXELS = 8


def estimate_background(volume: Array) -> float:
    """Estimate the camera's offset as the median, since most of a volume is outside nuclei."""
    sample = volume[:, ::3, ::3]
    lit = sample[sample != 0]
    # Zeros far below everything else are padding, not background.
    padded = 0 < len(lit) < sample.size and np.percentile(lit, 1) > np.median(lit) / 2
    return float(np.median(lit if padded else sample))


def is_on_peak(volume: Array, voxel: VoxelSize, positions: Array) -> Array:
    """Return whether each position is brighter than its surroundings, as most nuclei are."""
    steps = 2.0 * np.array([[0, 0, 0], [1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]])
    centre, *around = (average_in_spheres(volume, voxel, positions + step, 0.8) for step in steps)
    return centre > np.mean(around, axis=0)


def average_in_spheres(volume: Array, voxel: VoxelSize, positions: Array, radius: float) -> Array:
    """Average within `radius` of each (x, y, z), or take its nearest voxel; NaN if outside."""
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
    """Return the value at which the camera clipped the volume, or infinity if it did not."""
    if not volume.size:
        return np.inf
    top = volume.max()
    if volume.dtype.kind in "iu" and top == np.iinfo(volume.dtype).max:
        return float(top)
    count = np.count_nonzero(volume == top)
    if count > 1 and float(top) in FULL_SCALES:
        return float(top)
    if count < MIN_CLIPPED_VOXELS:
        return np.inf
    # After scaling or an offset the level can be anything, but noise never piles up at one value.
    near = np.count_nonzero(volume > top - 0.01 * (float(top) - float(volume.min())))
    return float(top) if count > near / 2 and _has_camera_noise(volume) else np.inf


def _has_camera_noise(volume: Array) -> bool:
    """Return whether it is noisy, unlike a drawing, and has more than a few grey levels."""
    rows = volume[:, ::4].astype(float)
    slopes = np.diff(rows)
    zigzag = np.count_nonzero(slopes[..., 1:] * slopes[..., :-1] < 0) > 0.25 * rows.size
    return bool(zigzag) and len(np.unique(rows)) > 50
