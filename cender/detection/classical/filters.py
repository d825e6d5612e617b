"""Filters of (Z, Y, X) images, with their sizes in µm."""

import cv2
import numpy as np
from scipy import ndimage

from cender.core.types import Array, VoxelSize


def odd_width(width: float, step: float) -> int:
    """The odd number of voxels nearest to `width`."""
    return 2 * int(width / step / 2 + 1e-6) + 1


def blur(image: Array, voxel: VoxelSize, across: float, deep: float = 0) -> Array:
    """Gaussian smoothing, by its standard deviations."""
    sigma_x, sigma_y = across / voxel.x, across / voxel.y
    planes = np.stack(
        [
            cv2.GaussianBlur(plane, (0, 0), sigma_x, sigmaY=sigma_y, borderType=cv2.BORDER_REFLECT)
            for plane in image
        ]
    )
    return ndimage.gaussian_filter(planes, (deep / voxel.z, 0, 0)) if deep else planes


def median(image: Array, voxel: VoxelSize, width: float) -> Array:
    """Each slice's running median, over three pixels at least. A width of 0 is no filter."""
    if not width:
        return image
    size = (1, max(odd_width(width, voxel.y), 3), max(odd_width(width, voxel.x), 3))
    if size in ((1, 3, 3), (1, 5, 5)):  # where OpenCV can do it, it is far faster
        return np.stack([cv2.medianBlur(plane, size[1]) for plane in image])
    return ndimage.median_filter(image, size, mode="nearest")


def opening(image: Array, voxel: VoxelSize, width: float) -> Array:
    """Each slice without what is narrower than `width`: a rolling ball with a flat top."""
    rows, columns = odd_width(width, voxel.y), odd_width(width, voxel.x)
    square = np.ones((rows, columns), np.uint8)
    # Without the margin, the high end of a slope would be cut off as if it were a nucleus.
    padded = np.pad(image, ((0, 0), (rows, rows), (columns, columns)), mode="edge")
    opened = np.stack([cv2.morphologyEx(plane, cv2.MORPH_OPEN, square) for plane in padded])
    return opened[:, rows:-rows, columns:-columns]


def binned(image: Array, factors: Array) -> Array:
    """Means of blocks of `factors` (x, y, z) voxels. The last block on an axis may be short."""
    for axis, factor in enumerate(factors[::-1]):
        if factor > 1:
            starts = np.arange(0, image.shape[axis], factor)
            counts = np.diff(starts, append=image.shape[axis]).astype(np.float32)
            sums = np.add.reduceat(image, starts, axis, dtype=np.float32)
            image = sums / np.expand_dims(counts, tuple({0, 1, 2} - {axis}))
    return image


def bin_factors(shape: tuple[int, ...], voxel: VoxelSize, across: float, deep: float) -> Array:
    """How many voxels along x, y and z come nearest to these lengths."""
    return np.rint(np.divide([across, across, deep], voxel) - 1e-6).clip(1, shape[::-1]).astype(int)
