"""Filters, noise estimates and derivatives of (Z, Y, X) images. Sizes are in µm."""

from collections.abc import Callable
from itertools import combinations

import cv2
import numpy as np
from scipy import ndimage
from scipy.stats import median_abs_deviation

from cender.core.types import Array, VoxelSize

MIN_NOISE = 1e-4  # of the image's range, so that ripples in a noise-free image are not nuclei
MAX_CORRELATED_NOISE = 2.5  # how far noise at the scale of nuclei may exceed pixel noise
PEAK_TROUGH_RATIO = 1.3  # nuclei make peaks higher than troughs are deep; noise does not
SAMPLED_VOXELS = 100_000  # enough to find the step between grey values
VOXELS_PER_BATCH = 250_000  # for derivatives, which take some 400 bytes for each voxel


def odd_width(width: float, step: float) -> int:
    """Return the odd number of voxels nearest to `width`."""
    return 2 * int(width / step / 2 + 1e-6) + 1


def blur(image: Array, voxel: VoxelSize, across: float, deep: float = 0) -> Array:
    """Smooth with a Gaussian whose standard deviations are `across` in x and y, and `deep` in z."""
    sigma_x, sigma_y = across / voxel.x, across / voxel.y
    planes = np.stack(
        [
            cv2.GaussianBlur(plane, (0, 0), sigma_x, sigmaY=sigma_y, borderType=cv2.BORDER_REFLECT)
            for plane in image
        ]
    )
    return ndimage.gaussian_filter(planes, (deep / voxel.z, 0, 0)) if deep else planes


def median_filter(image: Array, voxel: VoxelSize, width: float) -> Array:
    """Take each slice's running median, over three pixels at least. A width of 0 does nothing."""
    if not width:
        return image
    size = (1, max(odd_width(width, voxel.y), 3), max(odd_width(width, voxel.x), 3))
    if size in ((1, 3, 3), (1, 5, 5)):  # where OpenCV can do it, it is far faster
        return np.stack([cv2.medianBlur(plane, size[1]) for plane in image])
    return ndimage.median_filter(image, size, mode="nearest")


def opening(image: Array, voxel: VoxelSize, width: float) -> Array:
    """Remove what is narrower than `width` from each slice, like a rolling ball with a flat top."""
    rows, columns = odd_width(width, voxel.y), odd_width(width, voxel.x)
    square = np.ones((rows, columns), np.uint8)
    # Without the margin, the high end of a slope would be cut off as if it were a nucleus.
    padded = np.pad(image, ((0, 0), (rows, rows), (columns, columns)), mode="edge")
    opened = np.stack([cv2.morphologyEx(plane, cv2.MORPH_OPEN, square) for plane in padded])
    return opened[:, rows:-rows, columns:-columns]


def smoothing_gain(voxel: VoxelSize, slices: int, *sigmas: tuple[float, float]) -> float:
    """Return the share of independent noise that a blur, or a difference of two, lets through."""
    widest = np.max(sigmas, axis=0)[[1, 0, 0]]
    half = np.ceil(4 * widest / voxel[::-1]).astype(int)
    impulse = np.zeros((min(2 * half[0] + 1, slices), *(2 * half[1:] + 1)), np.float32)
    impulse[len(impulse) // 2, half[1], half[2]] = 1
    first, *second = (blur(impulse, voxel, *sigma) for sigma in sigmas)
    return float(np.linalg.norm(first - sum(second)))


def _estimate_pixel_noise(image: Array) -> float:
    """Estimate the noise's standard deviation from differences that cancel anything smooth."""
    differences = np.diff(np.diff(image, 2, axis=1), 2, axis=2) / 6
    return float(np.abs(differences).mean() * (np.pi / 2) ** 0.5)


def estimate_noise(image: Array, voxel: VoxelSize, sigma: float) -> float:
    """Estimate the standard deviation of white noise that matches the image's at scale `sigma`."""
    band = blur(image, voxel, sigma) - blur(image, voxel, 2 * sigma)
    gain = smoothing_gain(voxel, 1, (sigma, 0), (2 * sigma, 0))
    noise = median_abs_deviation(band[:, ::2, ::2], axis=None, scale="normal") / max(gain, 1e-6)
    # The band sees noise that neighbouring pixels share. But it also sees the nuclei in a tight
    # crop, and its median misses sparse noise.
    if min(image.shape[1:]) > 4:
        trough, peak = np.percentile(band[:, ::2, ::2], [0.1, 99.9])
        if peak > PEAK_TROUGH_RATIO * -trough:
            noise = min(noise, MAX_CORRELATED_NOISE * _estimate_pixel_noise(image[:, ::2, ::2]))
        noise = max(noise, _estimate_pixel_noise(image))
    return max(float(noise), MIN_NOISE)


def grey_step(image: Array) -> float:
    """Return the smallest difference between two values, or 0 for a mask, which has only two."""
    values = np.unique(image.ravel()[:: image.size // SAMPLED_VOXELS + 1])
    return float(np.diff(values).min()) if len(values) > 2 else 0


def map_derivatives(
    measure: Callable[[Array, Array], Array], image: Array, voxel: VoxelSize, mask: Array
) -> Array:
    """Apply `measure` to the mask's (M, D) gradients and (M, D, D) Hessians, which are per µm."""
    padded, indices = np.pad(image, 1, mode="edge"), np.flatnonzero(np.pad(mask, 1))
    parts = np.array_split(indices, len(indices) // VOXELS_PER_BATCH + 1)
    return np.concatenate([measure(*_differentiate(padded, voxel, part)) for part in parts])


def _differentiate(padded: Array, voxel: VoxelSize, indices: Array) -> tuple[Array, Array]:
    """Return gradients and Hessians at flat indices, along x, y and, with several slices, z."""
    values, dimensions = padded.ravel(), 2 if len(padded) == 3 else 3
    strides = [1, padded.shape[2], padded.shape[2] * padded.shape[1]][:dimensions]
    gradient = np.empty((len(indices), dimensions))
    hessian = np.empty((len(indices), dimensions, dimensions))
    for axis, stride in enumerate(strides):
        before, after = values[indices - stride], values[indices + stride]
        gradient[:, axis] = (after - before) / 2
        hessian[:, axis, axis] = (after - values[indices]) + (before - values[indices])
    for (i, one), (j, other) in combinations(enumerate(strides), 2):
        along = values[indices + one + other] + values[indices - one - other]
        against = values[indices + one - other] + values[indices - one + other]
        hessian[:, i, j] = hessian[:, j, i] = (along - against) / 4
    steps = np.array(voxel[:dimensions])
    return gradient / steps, hessian / np.outer(steps, steps)


def smaller_curvature(gradient: Array, hessian: Array) -> Array:
    """Return the iso-intensity surface's smaller principal curvature: 1 / r near a bright point.

    It is 0 where there is no gradient, and so no surface.
    """
    slope = np.linalg.norm(gradient, axis=1)
    slope[slope == 0] = np.inf
    normal = gradient / slope[:, None]
    tangent = np.eye(gradient.shape[1]) - normal[:, :, None] * normal[:, None]
    # The principal curvatures are this matrix's eigenvalues, beside a 0 for the normal.
    bending = -tangent @ hessian @ tangent / slope[:, None, None]
    total = np.einsum("mii->m", bending)
    if gradient.shape[1] == 2:
        return total
    squares = np.einsum("mij,mij->m", bending, bending)
    return (total - np.sqrt(np.maximum(2 * squares - total**2, 0))) / 2
