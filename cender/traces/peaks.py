"""Bright spots of about a nucleus's size, whether or not anyone has listed them."""

from itertools import product

import cv2
import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from cender.core.types import Array, VoxelSize
from cender.geometry.parabolas import vertex
from cender.traces.bodies import Bodies

LEAST_SIGNIFICANCE = 6.0  # standard deviations of the filtered noise
LEAST_SHARE = 0.02  # of the highest peak; it matters where there is no noise
MOST_PEAKS = 2000
APART = (2.0, 5.0)  # sigmas: nearer is the listed nucleus itself, and farther sheds no light on it
_AROUND = np.array(list(product((-1, 0, 1), repeat=3)))


def _band_passed(volume: Array, step: Array, bins: Array, sigmas: Array) -> Array:
    """A difference of Gaussians in each slice, on `bins` voxels made one that is `step` wide."""
    slices, rows, columns = np.array(volume.shape) // bins[::-1]
    whole = volume[: slices * bins[2], : rows * bins[1], : columns * bins[0]]
    planes = np.empty((len(whole), rows, columns), np.float32)
    for plane, full in zip(planes, whole, strict=True):
        small = cv2.resize(full.astype(np.float32), (columns, rows), interpolation=cv2.INTER_AREA)
        x, y = sigmas[:2] / step[:2]
        fine, wide = (cv2.GaussianBlur(small, (0, 0), k * x, sigmaY=k * y) for k in (0.7, 1.6))
        plane[:] = fine - wide
    planes = planes.reshape(slices, bins[2], rows, columns).mean(axis=1)
    depth = 0.5 * sigmas[2] / step[2]
    return gaussian_filter1d(planes, depth, axis=0, truncate=2) if depth > 0.6 else planes


def peaks(volume: Array, voxel: VoxelSize, sigmas: Array) -> Array:
    """(N, 3) x, y, z, the highest first."""
    bins = np.clip(0.75 * sigmas // voxel, 1, volume.shape[::-1]).astype(int)
    step = bins * voxel
    response = _band_passed(volume, step, bins, sigmas)
    noise = 1.4826 * np.median(np.abs(response[:, ::3, ::3]))
    rounding = 1e-5 * abs(float(volume[:, ::3, ::3].max()))
    least = max(LEAST_SIGNIFICANCE * noise, LEAST_SHARE * response.max(), rounding)

    padded = np.pad(response, 1, mode="edge")
    flat, strides = padded.ravel(), np.array(padded.strides) // padded.itemsize
    at = np.column_stack(np.unravel_index(np.flatnonzero(response > least), response.shape)) + 1
    at = at @ strides
    for offset in _AROUND @ strides:
        at = at[flat[at] >= flat[at + offset]]
    at = at[np.argsort(-flat[at], kind="stable")[:MOST_PEAKS]]

    offsets = vertex(*(flat[at[:, None] + k * strides] for k in (-1, 0, 1)))
    index = np.column_stack(np.unravel_index(at, padded.shape)) - 1 + offsets
    index = index.clip(0, np.array(response.shape) - 1)[:, ::-1]
    found = (index * bins + (bins - 1) / 2) * voxel
    twins = KDTree(found / sigmas).query_pairs(1.0, output_type="ndarray")
    return np.delete(found, twins[:, 1], axis=0)


def bystanders(volume: Array, voxel: VoxelSize, listed: Bodies) -> Array:
    """(N, 3) peaks that are not in the list but may shine on what is: other cells, granules."""
    crop, corner = listed.cut_out(volume, voxel, (APART[1] + 3) * listed.typical)
    if not crop.size:
        return np.empty((0, 3))
    found = peaks(crop, voxel, listed.typical) + corner
    distances, _ = KDTree(listed.centres / listed.typical).query(found / listed.typical)
    return found[(distances > APART[0]) & (distances < APART[1])]
