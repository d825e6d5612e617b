"""From first centres to fitted nuclei: fit, drop what is no nucleus, seek what was missed."""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from cender.core.types import Array, VoxelSize
from cender.detection.classical.filters import blur
from cender.detection.classical.preparation import PreparedVolume
from cender.detection.classical.segments import find_maxima, mask_positions
from cender.detection.classical.settings import FitSettings
from cender.geometry.gaussians import Mixture, fit_mixture, render
from cender.geometry.subvolume import bin_factors, bin_image

NEIGHBOURHOOD = 4.0  # standard deviations within which removing a Gaussian affects another
SEARCH_SMOOTHING = 0.5  # µm; blurs the residual in which missed nuclei are sought
SEARCH_LEVEL = 0.3  # of the minimum peak: neighbours have taken most of a missed nucleus's light
SEARCH_CLEARANCE = 1.0  # µm; a residual nearer than this to a Gaussian is that one's fit error


def _find_duplicates(mixture: Mixture, settings: FitSettings) -> Array:
    """Return a mask of the Gaussians that are too close to a brighter one."""
    across, deep = settings.sigma
    # Nuclei look longer in depth, and are that much harder to tell apart there.
    tree = KDTree(mixture.means * [1, 1, across / deep])
    pairs = tree.query_pairs(settings.min_distance, output_type="ndarray")
    pairs = np.take_along_axis(pairs, np.argsort(mixture.peaks[pairs], axis=1), axis=1)
    dropped = np.zeros(len(mixture), bool)
    for dimmer, brighter in pairs[np.argsort(-mixture.peaks[pairs[:, 1]])]:
        dropped[dimmer] |= not dropped[brighter]
    return dropped


class _NucleusFitter:
    """Fits one volume, and refines its estimates of the haze and the typical nucleus as it goes."""

    def __init__(self, prepared: PreparedVolume, settings: FitSettings) -> None:
        factors = bin_factors(prepared.image.shape, prepared.voxel, settings.pixel, 0)
        self.origin = (factors - 1) / 2 * prepared.voxel
        self._settings, self._level = settings, prepared.level
        self._voxel = VoxelSize(*(factors * prepared.voxel).tolist())
        self._image = bin_image(prepared.image, factors)
        self._saturated = bin_image(prepared.saturated.astype(np.float32), factors) > 0
        across, deep = settings.sigma
        self._typical_shape = np.diag([across, across, deep]) ** 2

    def _sample(self, image: Array, positions: Array) -> Array:
        indices = (positions / self._voxel).T[::-1]
        return ndimage.map_coordinates(image, indices, float, order=1, mode="nearest")

    def _initialise(self, image: Array, centres: Array) -> Mixture:
        peaks = np.maximum(self._sample(image, centres), self._level)
        return Mixture(peaks, centres, np.tile(self._typical_shape, (len(centres), 1, 1)))

    def _fit(self, image: Array, start: Mixture) -> Mixture:
        return fit_mixture(
            image,
            self._voxel,
            start,
            self._settings.iterations,
            stiffness=self._settings.stiffness,
            typical_shape=self._typical_shape,
            saturated=self._saturated,
        )

    def _subtract(self, mixture: Mixture) -> Array:
        return self._image - render(mixture, self._image.shape, self._voxel)

    def _residual(self, mixture: Mixture) -> Array:
        residual = self._subtract(mixture)
        return np.where(self._saturated, np.maximum(residual, 0), residual)

    def _is_spurious(self, mixture: Mixture) -> Array:
        light = self._sample(self._image, mixture.means)
        dropped = mixture.peaks < np.maximum(self._level, self._settings.min_share * light)
        indices = mixture.means / self._voxel
        dropped |= ((indices < -2) | (indices > np.add(self._image.shape[::-1], 1))).any(axis=1)
        dropped[~dropped] = _find_duplicates(mixture[~dropped], self._settings)
        return dropped

    def fit_centres(self, centres: Array) -> Mixture:
        """Fit Gaussians from these centres, and set the typical shape and the minimum peak."""
        mixture = self._fit(self._image, self._initialise(self._image, centres))
        typical_peak = float(np.median(mixture.peaks))
        self._level = max(self._level, self._settings.min_brightness * typical_peak)
        self._typical_shape = np.median(mixture.covariances[mixture.peaks >= typical_peak], axis=0)
        return mixture

    def add_missed(self, mixture: Mixture) -> Mixture:
        """Add a Gaussian on each peak of the residual, and fit again."""
        mixture = mixture[~self._is_spurious(mixture)]
        if self._settings.haze_sigma:
            haze = blur(self._residual(mixture), self._voxel, self._settings.haze_sigma)
            self._image = self._image - haze
        residual = blur(self._residual(mixture), self._voxel, SEARCH_SMOOTHING, SEARCH_SMOOTHING)
        high = (residual > SEARCH_LEVEL * self._level) & ~self._saturated
        spacing = self._settings.min_distance
        centres = mask_positions(find_maxima(residual, high, self._voxel, spacing), self._voxel)
        apart = KDTree(mixture.means).query(centres)[0] > SEARCH_CLEARANCE
        return self._fit(self._image, mixture + self._initialise(residual, centres[apart]))

    def prune(self, mixture: Mixture) -> Mixture:
        """Remove spurious Gaussians and refit their neighbours, until none is spurious."""
        sigmas = np.sqrt(np.diag(self._typical_shape))
        while (dropped := self._is_spurious(mixture)).any():
            removed, mixture = KDTree(mixture.means[dropped] / sigmas), mixture[~dropped]
            near = removed.query(mixture.means / sigmas)[0] < NEIGHBOURHOOD
            mixture = mixture[~near] + self._fit(self._subtract(mixture[~near]), mixture[near])
        return mixture


def fit_nuclei(prepared: PreparedVolume, centres: Array, settings: FitSettings) -> Mixture:
    """Fit the nuclei of the prepared volume, starting from one or more (N, 3) centres."""
    fit = _NucleusFitter(prepared, settings)
    mixture = fit.fit_centres(centres - fit.origin)
    for _ in range(settings.searches):
        mixture = fit.add_missed(mixture)
    mixture = fit.prune(mixture)
    # Granules stay in the fit to the end, so that their light is not given to a nucleus.
    widths = np.linalg.det(mixture.covariances[:, :2, :2]) ** 0.25
    if len(mixture):
        typical_width = min(np.median(widths), settings.sigma[0])
        mixture = mixture[widths >= settings.min_size * typical_width]
    return replace(mixture, means=mixture.means + fit.origin)
