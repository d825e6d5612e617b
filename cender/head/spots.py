"""A quick, generous look for anything in a volume that may be a nucleus."""

import cv2
import numpy as np

from cender.core.limits import require_few_peaks
from cender.core.types import Array, VoxelSize

BIN_WIDTH, BIN_DEPTH = 0.75, 2.0  # µm; binning to about this lifts dim nuclei out of the noise
SMOOTHING = 0.9  # µm
MIN_SNR = 3.5  # standard deviations
MIN_HEIGHT = 0.03  # of a bright spot; ripples in noiseless or filtered images stay below it


def _project(volume: Array, voxel: VoxelSize) -> tuple[Array, Array]:
    """Return the brightest bin along z, and the bins' x and y sides in voxels."""
    slices, rows, columns = volume.shape
    factors = np.rint(BIN_WIDTH / np.array(voxel[:2]) - 0.01).clip(1, [columns, rows]).astype(int)
    size = np.array([columns, rows]) // factors
    whole = volume[:, : size[1] * factors[1], : size[0] * factors[0]]
    depth = int(np.clip(BIN_DEPTH / voxel.z, 1, slices))
    projection = np.full(size[::-1], -np.inf, np.float32)
    for start in range(0, slices, depth):
        slab = whole[min(start, slices - depth) :][:depth]
        plane = slab.sum(axis=0, dtype=np.float32) if depth > 1 else slab[0].astype(np.float32)
        binned = cv2.resize(plane, size.tolist(), interpolation=cv2.INTER_AREA)
        np.maximum(projection, binned, out=projection)
    return projection, factors


def _measure_roundness(image: Array, pixel: Array) -> tuple[Array, float]:
    """Return the lesser downward curvature, which stripes and edges lack, and its noise."""
    smooth = cv2.GaussianBlur(image, (0, 0), SMOOTHING / pixel[0], None, SMOOTHING / pixel[1])
    xx, yy, xy = (
        cv2.Sobel(smooth, cv2.CV_32F, dx, dy, scale=-1 / (pixel[0] ** dx * pixel[1] ** dy))
        for dx, dy in ((2, 0), (0, 2), (1, 1))
    )
    # Faulty rows and columns leave the mixed derivative alone. It has a third of the variance.
    noise = 1.4826 * 3**0.5 * float(np.median(np.abs(xy[::3, ::3])))
    return (xx + yy) / 2 - cv2.magnitude((xx - yy) / 2, xy), noise


def find_spots(volume: Array, voxel: VoxelSize) -> tuple[Array, Array]:
    """Return (N, 2) x, y in µm, and weights of at most 1, so that no speck outweighs a head."""
    projection, factors = _project(volume, voxel)
    roundness, noise = _measure_roundness(projection - projection.min(), factors * voxel[:2])
    highest = roundness == cv2.dilate(roundness, np.ones((3, 3), np.uint8))
    rows, columns = np.nonzero(highest & (roundness > MIN_SNR * noise))
    heights = roundness[rows, columns]
    if not len(heights):
        return np.empty((0, 2)), np.empty(0)
    # The tenth, since a few specks can be far brighter than any nucleus.
    bright = np.sort(heights)[-min(10, (len(heights) + 1) // 2)]
    kept = heights > max(MIN_HEIGHT * bright, 1e-3 * heights.max())
    require_few_peaks(int(kept.sum()))
    spots = (np.column_stack([columns, rows]) * factors + (factors - 1) / 2) * voxel[:2]
    return spots[kept], np.sqrt(heights[kept] / bright).clip(max=1)
