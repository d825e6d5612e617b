"""From a raw volume to a clean one: bin, denoise, subtract the background, align and smooth."""

from dataclasses import dataclass

import numpy as np

from cender.core.limits import MAX_SEARCHED_VOXELS, require_small_area
from cender.core.types import Array, Points, Regions, VoxelSize
from cender.detection.classical import filters
from cender.detection.classical.alignment import align_slices, estimate_slice_shifts
from cender.detection.classical.settings import PreparationSettings
from cender.geometry.boxes import boxes_around
from cender.geometry.gaussians import COLUMNS, ROWS, Mixture
from cender.geometry.subvolume import bin_factors, bin_image

MIN_GREY_STEPS = 1.5  # the foreground is at least this many grey values above the background
MIN_SATURATED_VOXELS = 4  # fewer than this at the highest value are chance, not clipping
BOX_HALF_WIDTH = 1.4  # standard deviations; a typical box is then 2.7 µm
BOX_MIN_FOCUS = 0.2  # a slice shows a nucleus if it has this share of its peak


@dataclass(frozen=True)
class PreparedVolume:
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


def _normalise(volume: Array) -> tuple[Array, float]:
    """Scale the volume from 0 to 1, and return its range too. NaN and inf become background."""
    if not (finite := np.isfinite(volume)).all():
        middle = np.median(volume[finite].astype(float)) if finite.any() else 0
        volume = np.where(finite, volume, np.float64(middle))
    lowest, image = float(volume.min()), np.empty(volume.shape, np.float32)
    span = float(volume.max()) - lowest
    for index, plane in enumerate(volume):  # one at a time, since doubles take much memory
        image[index] = (plane.astype(float) - lowest) / (span or 1)
    return image, span


def _subtract_background(image: Array, voxel: VoxelSize, noise: float, width: float) -> Array:
    smoothing = width / 12
    background = filters.opening(filters.blur(image, voxel, smoothing), voxel, width)
    light = image - np.maximum(background, filters.blur(background, voxel, width / 4))
    # An opening follows the troughs of the noise, and so lies a little too low.
    trough = 3 * noise * filters.smoothing_gain(voxel, 1, (smoothing, 0))
    return light - np.float32(np.clip(np.median(light[:, ::2, ::2]), 0, trough))


def prepare(
    volume: Array, raw_voxel: VoxelSize, settings: PreparationSettings
) -> PreparedVolume | None:
    """Clean a (Z, Y, X) volume. Returns None if nothing in it stands out from its noise."""
    if not volume.size:
        return None
    factors = bin_factors(volume.shape, raw_voxel, *settings.finest_voxel)
    in_plane, in_depth = np.array([*factors[:2], 1]), np.array([1, 1, factors[2]])
    thin, voxel = (VoxelSize(*(steps * raw_voxel).tolist()) for steps in (in_plane, factors))
    require_small_area(volume.shape[::-1] // in_plane, thin, MAX_SEARCHED_VOXELS)
    image, unit = _normalise(volume)
    if not unit:
        return None
    clipped = image == 1
    # Where most voxels count no photon, chance clusters are far likelier than a deviation says.
    min_level = MIN_GREY_STEPS * filters.grey_step(image) / factors.prod() ** 0.5

    image = bin_image(image, in_plane)
    raw_noise = filters.estimate_noise(image, thin, settings.smoothing[0])
    image = filters.median_filter(image, thin, settings.median_width)
    image = _subtract_background(image, thin, raw_noise, settings.background_width)
    slice_noise = raw_noise * filters.smoothing_gain(thin, 1, (settings.smoothing[0], 0))
    shifts = estimate_slice_shifts(image, thin, 3 * slice_noise, settings.alignment)
    image = bin_image(align_slices(image, thin, shifts), in_depth)
    smooth = filters.blur(image, voxel, *settings.smoothing)

    gain = filters.smoothing_gain(voxel, len(image), settings.smoothing)
    level = max(settings.noise_level * raw_noise * gain / factors[2] ** 0.5, min_level)
    signal = smooth[smooth > level]
    if not len(signal):
        return None
    level = float(max(level, settings.bright_level * np.percentile(signal, 99)))

    saturated = np.zeros(image.shape, bool)
    if clipped.sum() >= MIN_SATURATED_VOXELS:
        shares = bin_image(clipped.astype(np.float32), in_plane)
        saturated = bin_image(align_slices(shares, thin, shifts), in_depth) > 0.25
    offsets = np.pad(shifts, ((0, 0), (0, 1))) + (factors - 1) / 2 * raw_voxel
    return PreparedVolume(
        image, smooth, saturated, voxel, level, unit, offsets, raw_voxel, volume.shape
    )


def to_neurons(nuclei: Mixture, prepared: PreparedVolume) -> Points:
    """Convert Gaussians to neurons with boxes, placed where the nearest raw slice saw them."""
    voxel, slices = prepared.raw_voxel, prepared.raw_shape[0]
    last = (np.array(prepared.raw_shape[::-1]) - 1) * voxel
    depths = nuclei.means[:, 2] + prepared.offsets[0, 2]
    nearest = np.rint(depths / voxel.z).clip(0, slices - 1).astype(int)
    positions = (nuclei.means + prepared.offsets[nearest]).clip(0, last)

    gaps = np.arange(slices) * voxel.z - depths[:, None]
    focus = np.exp(-((gaps / nuclei.sigmas[:, 2:]) ** 2) / 2)
    shown = focus >= BOX_MIN_FOCUS
    shown[np.arange(len(nuclei)), nearest] = True
    neuron, index = np.nonzero(shown)

    # A slice through a tilted ellipsoid is off its centre, and narrower than its shadow.
    covariances = nuclei.covariances[neuron]
    tilt = covariances[:, :2, 2] / covariances[:, 2:, 2]
    centres = (nuclei.means[neuron] + prepared.offsets[index])[:, :2] + tilt * gaps[shown][:, None]
    sigmas = np.sqrt(nuclei.sigmas[neuron, :2] ** 2 - tilt * covariances[:, :2, 2])
    boxes = boxes_around(centres.clip(0, last[:2]), 2 * BOX_HALF_WIDTH * sigmas)
    light = nuclei.peaks[neuron] * focus[shown]
    regions = Regions(boxes, index * voxel.z, light / (light + prepared.level), neuron)
    return Points.unidentified(positions, regions)


def to_ellipsoids(nuclei: Mixture, prepared: PreparedVolume) -> Array:
    """Return each Gaussian's peak and covariance, in the (N, 7) layout of `Points.ellipsoids`."""
    return np.column_stack([nuclei.peaks * prepared.unit, nuclei.covariances[:, ROWS, COLUMNS]])
