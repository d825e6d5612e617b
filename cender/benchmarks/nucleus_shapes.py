"""Measuring how nuclei look, in the same way in real and simulated images, without a detector."""

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial import KDTree

from cender.core.types import Array, VoxelSize

PEAK_BLUR, PROFILE_BLUR = 0.75, 0.25  # µm
MIN_CONTRAST = 0.15  # of the tenth strongest peak
RADII = np.arange(0, 4.5, 0.1)  # µm from a peak, along each ray
ANGLES = np.arange(16) * np.pi / 8
FAR = 9.0  # µm; the furthest that a profile in depth is followed


def _blur_slices(volume: Array, voxel: VoxelSize, sigma: float) -> Array:
    return ndimage.gaussian_filter(volume, (0, sigma / voxel.y, sigma / voxel.x), output=np.float32)


def find_plain_peaks(volume: Array, voxel: VoxelSize) -> Array:
    """Return the slice, row and column of each strong peak of contrast, the strongest first."""
    light = _blur_slices(volume, voxel, PEAK_BLUR)
    contrast = light - _blur_slices(volume, voxel, 2 * PEAK_BLUR)
    contrast = ndimage.gaussian_filter1d(contrast, PEAK_BLUR / voxel.z, axis=0)
    # Beside a dark border, the background has contrast too.
    is_lit = light - np.median(light) > contrast
    peaks = np.argwhere(is_lit & (contrast == ndimage.maximum_filter(contrast, 3)))
    peaks = peaks[np.argsort(-contrast[tuple(peaks.T)], kind="stable")]
    heights, noise = contrast[tuple(peaks.T)], 1.4826 * np.median(np.abs(contrast))
    return peaks[heights > max(MIN_CONTRAST * heights[:10].min(), 8 * noise)]


def _find_crossings(profiles: Array, distances: Array, level: float) -> Array:
    """Return where each profile first falls to the level; NaN if it never does, or rises before."""
    first = (profiles < level).argmax(axis=-1)[..., None]
    above, below = (np.take_along_axis(profiles, (first - i).clip(0), -1) for i in (1, 0))
    rise = np.maximum.accumulate(profiles - np.minimum.accumulate(profiles, -1), -1)
    is_alone = (first > 0) & (np.take_along_axis(rise, first, -1) < 0.1)
    share = (level - below) / np.where(is_alone, above - below, np.nan)
    return (distances[first] - share * distances[1])[..., 0]


def measure_shapes(volume: Array, voxel: VoxelSize) -> pd.DataFrame:
    """Return a row for each plain peak. Shapes are NaN where a neighbour's light is in the way.

    `width` and `depth` are at half height in µm, `elongation` is length over breadth, and
    `flatness` is the width at three quarters of the height over that at half: 0.64 for a Gaussian.
    `texture` is how far the top departs from its own half-turned copy, as a share of the height.
    """
    peaks, light = find_plain_peaks(volume, voxel), _blur_slices(volume, voxel, PROFILE_BLUR)
    light -= np.median(light)
    heights, (z, y, x) = light[tuple(peaks.T)], peaks.T[..., None, None]

    def sample(*coordinates: Array) -> Array:
        values = ndimage.map_coordinates(light, np.broadcast_arrays(*coordinates), order=1)
        return values / heights[:, None, None]

    down, right = (
        f(ANGLES)[:, None] * RADII / step for f, step in ((np.sin, voxel.y), (np.cos, voxel.x))
    )
    rays = sample(z, y + down, x + right)
    half, top = (_find_crossings(rays, RADII, level) for level in (0.5, 0.75))
    diameters = half[:, :8] + half[:, 8:]
    oval = 2 * np.abs((np.log(diameters) * np.exp(2j * ANGLES[:8])).mean(axis=1))
    depths = np.arange(0, FAR, 0.25)
    column = sample(z + np.array([[-1], [1]]) * depths / voxel.z, y, x)
    depth = _find_crossings(column, depths, 0.5).sum(axis=1)
    places = peaks * voxel[::-1]
    return pd.DataFrame(
        {
            "width": diameters.mean(axis=1),
            "elongation": np.exp(2 * oval),
            "flatness": top.mean(axis=1) / half.mean(axis=1),
            "texture": np.abs(rays[:, :8, :10] - rays[:, 8:, :10]).mean(axis=(1, 2))
            + 0 * half.sum(axis=1),
            "depth": depth if len(volume) > 1 else np.nan,
            "height": heights,
            "spacing": KDTree(places).query(places, 2)[0][:, 1],
            "is_cut": np.isin(peaks[:, 0], [0, len(volume) - 1]),
        }
    )
