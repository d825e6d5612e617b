"""From a raw volume to a clean one: bin, denoise, subtract the background, align and smooth."""

from dataclasses import dataclass

import numpy as np

from cender.core.limits import MOST_SEARCHED_VOXELS, require_small_area
from cender.core.types import Array, VoxelSize
from cender.detection.classical.alignment import aligned, slice_shifts
from cender.detection.classical.filters import bin_factors, binned, blur, median, opening
from cender.detection.classical.noise import grey_step, pixel_noise, smoothing_gain
from cender.detection.classical.settings import PreparationSettings

LEAST_GREY_STEPS = 1.5
LEAST_SATURATED = 4  # voxels at the highest value; fewer are chance


@dataclass(frozen=True)
class Prepared:
    """A volume ready for segmentation, and the way back to the raw one."""

    image: Array  # (Z, Y, X) float32 light above the background
    smooth: Array  # the same, smoothed
    saturated: Array  # (Z, Y, X) whether the camera clipped the voxel
    voxel: VoxelSize
    level: float  # `smooth` is background below this
    unit: float  # raw intensity that 1 stands for
    offsets: Array  # (raw slices, 3) x, y, z to add to a position to find it in that raw slice
    raw_voxel: VoxelSize
    raw_shape: tuple[int, ...]

    @property
    def foreground(self) -> Array:
        return self.smooth > self.level


def _unit_range(volume: Array) -> tuple[Array, float]:
    """The volume from 0 to 1, and its range. Voxels that are not numbers become background."""
    if not (finite := np.isfinite(volume)).all():
        middle = np.median(volume[finite].astype(float)) if finite.any() else 0
        volume = np.where(finite, volume, np.float64(middle))
    lowest, image = float(volume.min()), np.empty(volume.shape, np.float32)
    span = float(volume.max()) - lowest
    for index, plane in enumerate(volume):  # one at a time, since doubles take much memory
        image[index] = (plane.astype(float) - lowest) / (span or 1)
    return image, span


def _above_background(image: Array, voxel: VoxelSize, noise: float, width: float) -> Array:
    smoothing = width / 12
    background = opening(blur(image, voxel, smoothing), voxel, width)
    light = image - np.maximum(background, blur(background, voxel, width / 4))
    # An opening follows the troughs of the noise, and so lies a little too low.
    trough = 3 * noise * smoothing_gain(voxel, 1, (smoothing, 0))
    return light - np.float32(np.clip(np.median(light[:, ::2, ::2]), 0, trough))


def prepare(volume: Array, raw_voxel: VoxelSize, settings: PreparationSettings) -> Prepared | None:
    """None if nothing in the (Z, Y, X) volume stands out from its noise."""
    if not volume.size:
        return None
    factors = bin_factors(volume.shape, raw_voxel, *settings.finest_voxel)
    in_plane, in_depth = np.array([*factors[:2], 1]), np.array([1, 1, factors[2]])
    thin, voxel = (VoxelSize(*(steps * raw_voxel).tolist()) for steps in (in_plane, factors))
    require_small_area(volume.shape[::-1] // in_plane, thin, MOST_SEARCHED_VOXELS)
    image, unit = _unit_range(volume)
    if not unit:
        return None
    clipped = image == 1
    # Where most voxels count no photon, chance clusters are far likelier than a deviation says.
    least_level = LEAST_GREY_STEPS * grey_step(image) / factors.prod() ** 0.5

    image = binned(image, in_plane)
    raw_noise = pixel_noise(image, thin, settings.smoothing[0])
    image = median(image, thin, settings.median_width)
    image = _above_background(image, thin, raw_noise, settings.background_width)
    slice_noise = raw_noise * smoothing_gain(thin, 1, (settings.smoothing[0], 0))
    shifts = slice_shifts(image, thin, 3 * slice_noise, settings.alignment)
    image = binned(aligned(image, thin, shifts), in_depth)
    smooth = blur(image, voxel, *settings.smoothing)

    gain = smoothing_gain(voxel, len(image), settings.smoothing)
    level = max(settings.noise_level * raw_noise * gain / factors[2] ** 0.5, least_level)
    signal = smooth[smooth > level]
    if not len(signal):
        return None
    level = float(max(level, settings.bright_level * np.percentile(signal, 99)))

    saturated = np.zeros(image.shape, bool)
    if clipped.sum() >= LEAST_SATURATED:
        shares = binned(clipped.astype(np.float32), in_plane)
        saturated = binned(aligned(shares, thin, shifts), in_depth) > 0.25
    offsets = np.pad(shifts, ((0, 0), (0, 1))) + (factors - 1) / 2 * raw_voxel
    return Prepared(image, smooth, saturated, voxel, level, unit, offsets, raw_voxel, volume.shape)
