"""Label images: seeded watersheds, and what is done to their segments. 0 is the background."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.filters import threshold_otsu
from skimage.segmentation import watershed

from cender.core.limits import require_few_peaks
from cender.core.types import Array, VoxelSize
from cender.detection.classical.filters import odd_width
from cender.geometry.fitting import group_means

TIE_SMOOTHING = 0.35  # µm
SLOW_WATERSHED_VOXELS = (
    6_000_000  # voxels, several heads' worth, from which nuclei are counted beforehand
)


def mask_positions(mask: Array, voxel: VoxelSize) -> Array:
    """(M, 3) x, y, z of the mask's voxels."""
    return np.argwhere(mask)[:, ::-1] * np.array(voxel)


def find_maxima(height: Array, mask: Array, voxel: VoxelSize, spacing: float) -> Array:
    """A mask of local maxima; of those within `spacing` of each other, only the highest."""
    size = [max(odd_width(spacing, step), 3) for step in voxel[::-1]]
    peaks = mask & (height == ndimage.maximum_filter(height, size, mode="nearest"))
    at = np.flatnonzero(peaks)
    require_few_peaks(len(at))
    positions = mask_positions(peaks, voxel)
    tree = KDTree(positions)
    for row in np.argsort(-height[peaks], kind="stable"):
        if peaks.flat[at[row]]:
            peaks.flat[at[tree.query_ball_point(positions[row], spacing)]] = False
            peaks.flat[at[row]] = True
    return peaks


def split_at_peaks(height: Array, mask: Array, voxel: VoxelSize, spacing: float) -> Array:
    """The mask divided among the peaks of `height`."""
    peaks = find_maxima(height, mask, voxel, spacing)
    seeds = np.zeros(mask.shape, np.int32)
    seeds[peaks] = np.arange(peaks.sum()) + 1
    return watershed(-height, seeds, mask=mask)


def split_at_necks(mask: Array, voxel: VoxelSize, spacing: float) -> Array:
    """The watershed of the mask's distance transform."""
    if mask.all():
        return mask.astype(np.int32)
    distance = ndimage.distance_transform_edt(mask, voxel[::-1])
    # Distances on a grid are full of ties, which would each be a peak.
    distance = ndimage.gaussian_filter(distance, TIE_SMOOTHING / np.array(voxel[::-1]))
    return split_at_peaks(distance, mask, voxel, spacing)


def ball_voxels(width: float, voxel: VoxelSize, slices: int) -> float:
    """How many voxels a ball of this diameter takes; a disc, if a slice is thicker than it."""
    depth = np.clip(2 / 3 * width / voxel.z, 1, slices)
    return float(np.pi / 4 * width**2 / (voxel.x * voxel.y) * depth)


def drop_small(labels: Array, voxel: VoxelSize, width: float) -> Array:
    """Drops the segments smaller than a ball of this diameter, and closes up the numbers."""
    kept = np.bincount(labels.ravel()) >= max(ball_voxels(width, voxel, len(labels)), 1)
    kept[0] = False
    return (np.cumsum(kept, dtype=np.int32) * kept)[labels]


def label_components(mask: Array, voxel: VoxelSize, width: float) -> Array:
    """The connected parts that are at least as large as a ball of this diameter."""
    return drop_small(ndimage.label(mask)[0], voxel, width)


def trim_dim_rims(labels: Array, image: Array, level: float) -> Array:
    """Keeps each segment's voxels from `level` times its own Otsu threshold up."""
    thresholds = [
        threshold_otsu(image[box][labels[box] == label], nbins=64)
        for label, box in enumerate(ndimage.find_objects(labels), 1)
    ]
    return labels * (image >= level * np.array([0, *thresholds], np.float32)[labels])


def weighted_centres(labels: Array, weights: Array, voxel: VoxelSize) -> Array:
    """(N, 3) x, y, z of segments that are numbered without gaps."""
    inside = labels > 0
    if not inside.any():
        return np.empty((0, 3))
    return group_means(mask_positions(inside, voxel), labels[inside] - 1, weights[inside])
