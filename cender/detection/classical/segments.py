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

TIE_SMOOTHING = 0.35  # µm; the standard deviation of the blur of a distance transform
SLOW_WATERSHED_VOXELS = 6_000_000  # several heads' worth; above it, nuclei are counted first


def mask_positions(mask: Array, voxel: VoxelSize) -> Array:
    """Return the (M, 3) x, y, z of the mask's voxels, in µm."""
    return np.argwhere(mask)[:, ::-1] * np.array(voxel)


def find_maxima(height: Array, mask: Array, voxel: VoxelSize, spacing: float) -> Array:
    """Return a mask of local maxima. Of those within `spacing` of each other, the highest stays."""
    size = [max(odd_width(spacing, step), 3) for step in voxel[::-1]]
    peaks = mask & (height == ndimage.maximum_filter(height, size, mode="nearest"))
    indices = np.flatnonzero(peaks)
    require_few_peaks(len(indices))
    positions = mask_positions(peaks, voxel)
    tree = KDTree(positions)
    for row in np.argsort(-height[peaks], kind="stable"):
        if peaks.flat[indices[row]]:
            peaks.flat[indices[tree.query_ball_point(positions[row], spacing)]] = False
            peaks.flat[indices[row]] = True
    return peaks


def split_at_peaks(height: Array, mask: Array, voxel: VoxelSize, spacing: float) -> Array:
    """Divide the mask among the peaks of `height`."""
    peaks = find_maxima(height, mask, voxel, spacing)
    seeds = np.zeros(mask.shape, np.int32)
    seeds[peaks] = np.arange(peaks.sum()) + 1
    return watershed(-height, seeds, mask=mask)


def split_at_necks(mask: Array, voxel: VoxelSize, spacing: float) -> Array:
    """Divide the mask where it narrows, by a watershed of its distance transform."""
    if mask.all():
        return mask.astype(np.int32)
    distance = ndimage.distance_transform_edt(mask, voxel[::-1])
    # Distances on a grid are full of ties, which would each be a peak.
    distance = ndimage.gaussian_filter(distance, TIE_SMOOTHING / np.array(voxel[::-1]))
    return split_at_peaks(distance, mask, voxel, spacing)


def ball_voxels(width: float, voxel: VoxelSize, slices: int) -> float:
    """Count the voxels in a ball of this diameter, or in a disc if a slice is thicker than it."""
    depth = np.clip(2 / 3 * width / voxel.z, 1, slices)
    return float(np.pi / 4 * width**2 / (voxel.x * voxel.y) * depth)


def drop_small(labels: Array, voxel: VoxelSize, width: float) -> Array:
    """Drop the segments smaller than a ball of this diameter, and renumber the rest."""
    kept = np.bincount(labels.ravel()) >= max(ball_voxels(width, voxel, len(labels)), 1)
    kept[0] = False
    return (np.cumsum(kept, dtype=np.int32) * kept)[labels]


def label_components(mask: Array, voxel: VoxelSize, width: float) -> Array:
    """Label the connected parts that are at least as large as a ball of this diameter."""
    return drop_small(ndimage.label(mask)[0], voxel, width)


def trim_dim_rims(labels: Array, image: Array, level: float) -> Array:
    """Keep each segment's voxels that reach `level` times its own Otsu threshold."""
    thresholds = [
        threshold_otsu(image[box][labels[box] == label], nbins=64)
        for label, box in enumerate(ndimage.find_objects(labels), 1)
    ]
    return labels * (image >= level * np.array([0, *thresholds], np.float32)[labels])


def weighted_centres(labels: Array, weights: Array, voxel: VoxelSize) -> Array:
    """Return the (N, 3) x, y, z of segments that are numbered without gaps."""
    inside = labels > 0
    if not inside.any():
        return np.empty((0, 3))
    return group_means(mask_positions(inside, voxel), labels[inside] - 1, weights[inside])
