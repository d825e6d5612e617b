"""Estimates of the motion left after straightening: shear between slices, and drift over time."""

import cv2
import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.stats import median_abs_deviation
from skimage.registration import phase_cross_correlation

from cender.core.types import Array, VoxelSize
from cender.geometry.affine import IDENTITY, fit_affine_robustly, measure_residuals
from cender.geometry.fitting import interpolate_peak

SPOT_SIGMAS = (0.6, 1.5)  # µm; the band that keeps nuclei and drops noise and haze
PROJECTION_SIGMA = 2.5  # µm; sharper, a stretched head would snap to one ganglion or another
MIN_SNR = 8.0  # in deviations of the noise
MAX_PEAKS = 60  # in a slice
MAX_MOVE = 2.5  # µm that a nucleus may move from one slice to the next
MOVE_TOLERANCE = 0.4  # µm, among the moves of nuclei that are rightly paired
MIN_SHIFT_PAIRS, MIN_AFFINE_PAIRS = 3, 10  # for a shift, and for a whole affine map


def _blur(plane: Array, sigma: float, voxel: VoxelSize) -> Array:
    return cv2.GaussianBlur(plane, (0, 0), sigma / voxel.x, sigmaY=sigma / voxel.y)


def enhance_nuclei(volume: Array, voxel: VoxelSize) -> Array:
    """Band-pass each slice, and keep what stands above the noise."""
    fine, coarse = SPOT_SIGMAS
    band = np.stack([_blur(plane, fine, voxel) - _blur(plane, coarse, voxel) for plane in volume])
    sample = band[:, ::3, ::3]
    varied = sample[np.abs(sample) > 1e-5 * np.abs(volume).max()]  # not where there is no image
    noise = median_abs_deviation(varied, scale="normal") if varied.size else np.inf
    return np.maximum(band - MIN_SNR * noise, 0).astype(np.float32)


def _find_peaks(plane: Array, voxel: VoxelSize) -> Array:
    """Return the (N, 3) brightest peaks at subpixel precision, with z = 0."""
    is_peak = (plane == ndimage.maximum_filter(plane, 3)) & (plane > 0)
    rows, columns = np.nonzero(is_peak[1:-1, 1:-1])
    best = np.argsort(-plane[rows + 1, columns + 1])[:MAX_PEAKS]
    rows, columns, steps = rows[best] + 1, columns[best] + 1, np.array([[-1], [0], [1]])
    samples = np.dstack([plane[rows, columns + steps], plane[rows + steps, columns]])
    offsets = interpolate_peak(*samples)
    return np.column_stack([np.column_stack([columns, rows]) + offsets, 0 * rows]) * voxel


def _register_peaks(peaks: Array, others: Array) -> Array:
    """Fit an affine map from one slice's peaks to the next one's; identity if too few agree."""
    near = KDTree(peaks).sparse_distance_matrix(KDTree(others), MAX_MOVE, output_type="ndarray")
    sources, targets = peaks[near["i"]], others[near["j"]]
    if len(near) < MIN_SHIFT_PAIRS:
        return IDENTITY
    moves = targets - sources
    alike = np.linalg.norm(moves[:, None] - moves, axis=2) < MOVE_TOLERANCE
    agreeing = alike[alike.sum(axis=1).argmax()]
    if agreeing.sum() < MIN_SHIFT_PAIRS:
        return IDENTITY
    shift = np.column_stack([np.eye(3), np.median(moves[agreeing], axis=0)])
    if agreeing.sum() < MIN_AFFINE_PAIRS:
        return shift
    close = measure_residuals(shift, sources, targets) < 1.5 * MOVE_TOLERANCE
    return fit_affine_robustly(sources[close], targets[close], shift)


def estimate_shear(nuclei: Array, voxel: VoxelSize) -> Array:
    """Return (Z, 4, 4) maps from the middle slice of an enhanced volume to each slice."""
    peaks, middle = [_find_peaks(plane, voxel) for plane in nuclei], len(nuclei) // 2
    maps = np.tile(np.eye(4), (len(nuclei), 1, 1))
    for index in (*range(middle + 1, len(nuclei)), *range(middle - 1, -1, -1)):
        inner = index - np.sign(index - middle)
        maps[index, :3] = _register_peaks(peaks[inner], peaks[index]) @ maps[inner]
    return maps


def project_nuclei(nuclei: Array, voxel: VoxelSize) -> Array:
    """Project an enhanced volume along z. The root lets dim nuclei count beside bright ones."""
    return _blur(np.sqrt(nuclei.max(axis=0)), PROJECTION_SIGMA, voxel)


def estimate_drift(first: Array, later: Array, voxel: VoxelSize) -> Array:
    """Return the (4, 4) shift from the first projection to a later one."""
    shift = np.eye(4)
    if first.any() and later.any():
        moved = phase_cross_correlation(later, first, upsample_factor=5, normalization=None)[0]
        shift[:2, 3] = moved[::-1] * voxel[:2]
    return shift
