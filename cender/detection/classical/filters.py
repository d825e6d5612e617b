"""Filters of (Z, Y, X) images, with their sizes in µm."""

import cv2
import numpy as np
from scipy import ndimage
from scipy.stats import median_abs_deviation

from cender.core.types import Array, VoxelSize

MIN_NOISE = 1e-4  # ripples in a noise-free image are no nuclei
MAX_CORRELATED_NOISE = 2.5  # how far noise at the scale of nuclei may exceed the grain
PEAK_TROUGH_RATIO = 1.3  # nuclei make peaks higher than troughs are deep; noise does not
SAMPLED_VOXELS = 100_000  # voxels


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


def median_filter(image: Array, voxel: VoxelSize, width: float) -> Array:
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


def bin_image(image: Array, factors: Array) -> Array:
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


def smoothing_gain(voxel: VoxelSize, slices: int, *sigmas: tuple[float, float]) -> float:
    """The share of independent noise that a blur, or the difference of two, lets through."""
    widest = np.max(sigmas, axis=0)[[1, 0, 0]]
    half = np.ceil(4 * widest / voxel[::-1]).astype(int)
    impulse = np.zeros((min(2 * half[0] + 1, slices), *(2 * half[1:] + 1)), np.float32)
    impulse[len(impulse) // 2, half[1], half[2]] = 1
    first, *second = (blur(impulse, voxel, *sigma) for sigma in sigmas)
    return float(np.linalg.norm(first - sum(second)))


def _grain(image: Array) -> float:
    """The deviation of independent pixels, by differences that cancel anything smooth."""
    differences = np.diff(np.diff(image, 2, axis=1), 2, axis=2) / 6
    return float(np.abs(differences).mean() * (np.pi / 2) ** 0.5)


def estimate_noise(image: Array, voxel: VoxelSize, sigma: float) -> float:
    """The deviation of independent pixels that would be as noisy as the image at scale `sigma`."""
    band = blur(image, voxel, sigma) - blur(image, voxel, 2 * sigma)
    gain = smoothing_gain(voxel, 1, (sigma, 0), (2 * sigma, 0))
    noise = median_abs_deviation(band[:, ::2, ::2], axis=None, scale="normal") / max(gain, 1e-6)
    # The band sees noise that neighbouring pixels share. But it also sees the nuclei in a tight
    # crop, and its median misses sparse noise.
    if min(image.shape[1:]) > 4:
        trough, peak = np.percentile(band[:, ::2, ::2], [0.1, 99.9])
        if peak > PEAK_TROUGH_RATIO * -trough:
            noise = min(noise, MAX_CORRELATED_NOISE * _grain(image[:, ::2, ::2]))
        noise = max(noise, _grain(image))
    return max(float(noise), MIN_NOISE)


def grey_step(image: Array) -> float:
    """The least difference between two values; 0 for a mask, which has only two."""
    values = np.unique(image.ravel()[:: image.size // SAMPLED_VOXELS + 1])
    return float(np.diff(values).min()) if len(values) > 2 else 0
