"""Undoing the animal's movement from slice to slice, or in time (Toyoshima 2016, step 1)."""

from itertools import pairwise

import cv2
import numpy as np
from scipy import ndimage

from cender.core.types import Array, VoxelSize
from cender.detection.classical.filters import blur
from cender.detection.classical.settings import AlignmentSettings
from cender.geometry.fitting import interpolate_peak

SPOT_SIGMAS = (0.5, 1.5)  # µm; the band that keeps nuclei and drops noise and haze
MIN_SHARED_OVERLAP = 0.1  # of the strongest, for a nucleus to count as being in both slices


def _count_shared_spots(first: Array, second: Array) -> int:
    overlap = first * second
    peaks = overlap == cv2.dilate(overlap, np.ones((3, 3), np.uint8))
    return ndimage.label(peaks & (overlap > MIN_SHARED_OVERLAP * overlap.max()))[1]


def estimate_shift(first: Array, second: Array, limit: int, settings: AlignmentSettings) -> Array:
    """Return the x, y shift of `second` in pixels, or zero unless the images clearly agree."""
    energy = np.linalg.norm(first) * np.linalg.norm(second)
    if not energy:
        return np.zeros(2)
    padded = np.pad(second, limit)
    match = cv2.matchTemplate(padded, first, cv2.TM_CCORR) / energy
    row, column = np.unravel_index(match.argmax(), match.shape)
    if match.max() < settings.min_correlation or {row, column} & {0, 2 * limit}:
        return np.zeros(2)
    # Any one nucleus can be laid on any other, so several must agree.
    moved = padded[row : row + first.shape[0], column : column + first.shape[1]]
    if _count_shared_spots(first, moved) < settings.min_nuclei:
        return np.zeros(2)
    x = column + interpolate_peak(*match[row, column - 1 : column + 2])
    y = row + interpolate_peak(*match[row - 1 : row + 2, column])
    return np.array([x, y]) - limit


def filter_spots(image: Array, voxel: VoxelSize, level: float) -> Array:
    """Keep the nuclei of a (Z, Y, X) image, and remove its haze and any light below `level`."""
    fine, coarse = (blur(image, voxel, sigma) for sigma in SPOT_SIGMAS)
    # The root keeps bright nuclei from outweighing dim ones.
    return np.sqrt(np.maximum(fine - coarse, level)) - np.sqrt(np.float32(level))


def estimate_slice_shifts(
    image: Array, voxel: VoxelSize, level: float, settings: AlignmentSettings
) -> Array:
    """Return each slice's x, y displacement in µm, as (Z, 2). Light below `level` is ignored."""
    if not settings.enabled:
        return np.zeros((len(image), 2))
    spots = filter_spots(image, voxel, level)
    limit = int(np.ceil(settings.max_shift / min(voxel[:2]))) + 1
    steps = [estimate_shift(first, second, limit, settings) for first, second in pairwise(spots)]
    shifts = np.cumsum([np.zeros(2), *steps], axis=0)
    return (shifts - shifts.max(axis=0)) * voxel[:2]


def align_slices(image: Array, voxel: VoxelSize, shifts: Array) -> Array:
    """Move the slices back by their shifts, on a canvas that is grown to hold them all."""
    if not shifts.any():
        return image
    pixels = shifts / voxel[:2]
    size = (image.shape[:0:-1] + np.ceil(-pixels.min(axis=0))).astype(int).tolist()
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    return np.stack(
        [
            cv2.warpAffine(plane, np.column_stack([np.eye(2), shift]), size, flags=flags)
            for plane, shift in zip(image, pixels, strict=True)
        ]
    )
