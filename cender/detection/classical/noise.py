"""How noisy a (Z, Y, X) image with values from 0 to 1 is."""

import numpy as np
from scipy.stats import median_abs_deviation

from cender.core.types import Array, VoxelSize
from cender.detection.classical.filters import blur

LEAST_NOISE = 1e-4  # ripples in a noise-free image are no nuclei
MOST_CORRELATED = 2.5  # how far noise at the scale of nuclei may exceed the grain
LOPSIDED = 1.3  # nuclei make peaks higher than troughs are deep; noise does not
SAMPLE = 100_000  # voxels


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


def pixel_noise(image: Array, voxel: VoxelSize, sigma: float) -> float:
    """The deviation of independent pixels that would be as noisy as the image at scale `sigma`."""
    band = blur(image, voxel, sigma) - blur(image, voxel, 2 * sigma)
    gain = smoothing_gain(voxel, 1, (sigma, 0), (2 * sigma, 0))
    noise = median_abs_deviation(band[:, ::2, ::2], axis=None, scale="normal") / max(gain, 1e-6)
    # The band sees noise that neighbouring pixels share. But it also sees the nuclei in a tight
    # crop, and its median misses sparse noise.
    if min(image.shape[1:]) > 4:
        trough, peak = np.percentile(band[:, ::2, ::2], [0.1, 99.9])
        if peak > LOPSIDED * -trough:
            noise = min(noise, MOST_CORRELATED * _grain(image[:, ::2, ::2]))
        noise = max(noise, _grain(image))
    return max(float(noise), LEAST_NOISE)


def grey_step(image: Array) -> float:
    """The least difference between two values; 0 for a mask, which has only two."""
    values = np.unique(image.ravel()[:: image.size // SAMPLE + 1])
    return float(np.diff(values).min()) if len(values) > 2 else 0
