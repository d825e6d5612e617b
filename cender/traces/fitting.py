"""Finding peaks of about a nucleus's size, and fitting the centres and sizes of blobs."""

from dataclasses import replace
from itertools import product

import cv2
import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from cender.core.types import Array, VoxelSize
from cender.geometry.fitting import interpolate_peak, quick_median
from cender.traces.blobs import SHIFTS, STRETCHES, Blobs, build_patch_models
from cender.traces.patches import solve_ridge

MIN_PEAK_SNR = 6.0  # standard deviations of the filtered noise
MIN_PEAK_FRACTION = 0.02  # of the highest peak; it matters where there is no noise
MAX_PEAKS = 2000
NEIGHBOUR_RANGE = (2.0, 5.0)  # sigmas: nearer is the nucleus itself; farther adds no light to it
_NEIGHBOUR_STEPS = np.array(list(product((-1, 0, 1), repeat=3)))
# For the centre along x, y, z, in sigmas; then for the logarithm of each sigma.
EXPECTED_CHANGE = np.repeat([0.3, 0.15], 3)
MAX_STEP = np.repeat([0.5, 0.2], 3)
DAMPING = np.repeat([0.1, 1.0], 3)  # all blobs move at once, and would overshoot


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
    at = np.column_stack(np.unravel_index(np.flatnonzero(response > threshold), response.shape)) + 1
    at = at @ strides
    for offset in _NEIGHBOUR_STEPS @ strides:
        at = at[flat[at] >= flat[at + offset]]
    at = at[np.argsort(-flat[at], kind="stable")[:MAX_PEAKS]]

    offsets = interpolate_peak(*(flat[at[:, None] + k * strides] for k in (-1, 0, 1)))
    index = np.column_stack(np.unravel_index(at, padded.shape)) - 1 + offsets
    index = index.clip(0, np.array(response.shape) - 1)[:, ::-1]
    found = (index * bins + (bins - 1) / 2) * voxel
    duplicates = KDTree(found / sigmas).query_pairs(1.0, output_type="ndarray")
    return np.delete(found, duplicates[:, 1], axis=0)


def _find_unlisted_peaks(volume: Array, voxel: VoxelSize, listed: Blobs) -> Array:
    """Find other peaks, such as cells or granules, whose light may reach the listed blobs."""
    crop, corner = listed.crop(volume, voxel, (NEIGHBOUR_RANGE[1] + 3) * listed.typical)
    if not crop.size:
        return np.empty((0, 3))
    found = find_peaks(crop, voxel, listed.typical) + corner
    distances, _ = KDTree(listed.centres / listed.typical).query(found / listed.typical)
    return found[(distances > NEIGHBOUR_RANGE[0]) & (distances < NEIGHBOUR_RANGE[1])]


def refine_blobs(volume: Array, voxel: VoxelSize, blobs: Blobs, rows: Array) -> Blobs:
    """Take one Gauss-Newton step for the centres and sizes in `rows`. Faint ones hardly change."""
    centres, sigmas = blobs.centres.copy(), blobs.sigmas.copy()
    for batch, model in build_patch_models(volume, voxel, blobs, rows):
        gram, rhs = model.add_shape_terms(0, SHIFTS + STRETCHES).build_equations()
        peak = solve_ridge(gram[:, :-6, :-6], rhs[:, :-6])[:, :1]
        peak = np.where(peak > 0, peak, np.inf)
        prior = (model.patches.noise[:, None] / (peak * EXPECTED_CHANGE)) ** 2
        changes = np.arange(-6, 0)
        gram[:, changes, changes] += DAMPING * gram[:, changes, changes] + prior
        step = (solve_ridge(gram, rhs)[:, changes] / peak).clip(-MAX_STEP, MAX_STEP)
        centres[batch] += sigmas[batch] * step[:, :3]
        sigmas[batch] *= np.exp(step[:, 3:])
    return replace(blobs, centres=centres, sigmas=sigmas)


def fit_with_neighbours(
    volume: Array, voxel: VoxelSize, listed: Blobs, keep_listed: bool = False
) -> Blobs:
    """Fit the listed blobs and the peaks around them. The listed ones come first."""
    blobs = listed.extend(_find_unlisted_peaks(volume, voxel, listed))
    rows = np.arange(len(listed) if keep_listed else 0, len(blobs))
    for _ in range(2):
        before, blobs = blobs, refine_blobs(volume, voxel, blobs, rows)
        # A detector's centres need one step; clicked ones, and bright neighbours, may need more.
        moved = np.linalg.norm((blobs.centres - before.centres) / blobs.typical, axis=1)
        rows = np.flatnonzero(moved > 0.2)
    return blobs
