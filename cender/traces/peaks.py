"""Finding peaks of about a nucleus's size."""

from itertools import product

import cv2
import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from cender.core.types import Array, VoxelSize
from cender.geometry.fitting import interpolate_peak, quick_median

TYPICAL_SIGMAS = np.array([0.95, 0.95, 1.4])  # of a nucleus
MIN_PEAK_SNR = 6.0  # standard deviations of the filtered noise
MIN_PEAK_FRACTION = 0.02  # of the highest peak; it matters where there is no noise
MAX_PEAKS = 2000
_NEIGHBOUR_STEPS = np.array(list(product((-1, 0, 1), repeat=3)))


def _band_pass(volume: Array, step: Array, bins: Array, sigmas: Array) -> Array:
    """Bin the volume by `bins` into voxels of size `step`, and take a difference of Gaussians."""
    slices, rows, columns = np.array(volume.shape) // bins[::-1]
    whole = volume[: slices * bins[2], : rows * bins[1], : columns * bins[0]]
    planes = np.empty((len(whole), rows, columns), np.float32)
    for plane, full in zip(planes, whole, strict=True):
        small = cv2.resize(full.astype(np.float32), (columns, rows), interpolation=cv2.INTER_AREA)
        x, y = sigmas[:2] / step[:2]
        fine, wide = (cv2.GaussianBlur(small, (0, 0), k * x, sigmaY=k * y) for k in (0.7, 1.6))
        np.subtract(fine, wide, out=plane)
    mixing, depth = np.eye(slices, dtype=np.float32), 0.5 * sigmas[2] / step[2]
    if depth > 0.6:
        mixing = gaussian_filter1d(mixing, depth, axis=0, truncate=2)
    elif bins[2] == 1:
        return planes
    return np.tensordot(mixing.repeat(bins[2], axis=1) / int(bins[2]), planes, 1)


def find_peaks(volume: Array, voxel: VoxelSize, sigmas: Array) -> Array:
    """Return the (N, 3) x, y, z of the peaks, the highest first."""
    bins = np.clip(0.75 * sigmas // voxel, 1, volume.shape[::-1]).astype(int)
    step = bins * voxel
    response = _band_pass(volume, step, bins, sigmas)
    noise = 1.4826 * quick_median(np.abs(response[:, ::3, ::3]).ravel())
    rounding = 1e-5 * abs(float(volume[:, ::3, ::3].max()))
    threshold = max(MIN_PEAK_SNR * noise, MIN_PEAK_FRACTION * response.max(), rounding)

    padded = np.pad(response, 1, mode="edge")
    flat, strides = padded.ravel(), np.array(padded.strides) // padded.itemsize
    # Few voxels top both their neighbours in the row, and only those need more comparisons.
    middle = flat[1:-1]
    at = 1 + np.flatnonzero((middle > threshold) & (middle >= flat[:-2]) & (middle >= flat[2:]))
    index = np.column_stack(np.unravel_index(at, padded.shape))
    at = at[((index > 0) & (index <= response.shape)).all(axis=1)]
    for offset in _NEIGHBOUR_STEPS @ strides:
        at = at[flat[at] >= flat[at + offset]]
    at = at[np.argsort(-flat[at], kind="stable")[:MAX_PEAKS]]

    offsets = interpolate_peak(*(flat[at[:, None] + k * strides] for k in (-1, 0, 1)))
    index = np.column_stack(np.unravel_index(at, padded.shape)) - 1 + offsets
    index = index.clip(0, np.array(response.shape) - 1)[:, ::-1]
    found = (index * bins + (bins - 1) / 2) * voxel
    duplicates = KDTree(found / sigmas).query_pairs(1.0, output_type="ndarray")
    return np.delete(found, duplicates[:, 1], axis=0)
