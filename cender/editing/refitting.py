"""Fitting Gaussians again around an edit, as in RoiEdit3D (Toyoshima 2016)."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist

from cender.config import load_config
from cender.core.edits import Neuron
from cender.core.errors import CenderError
from cender.core.types import Array, VoxelSize
from cender.detection.classical.preparation import PreparedVolume, prepare, to_ellipsoids
from cender.detection.classical.segments import find_maxima, mask_positions
from cender.detection.classical.settings import CurvatureSettings
from cender.editing.editor import round_as_saved
from cender.geometry.gaussians import COLUMNS, ROWS, Mixture, fit_mixture
from cender.io.tables import INTENSITY_DIGITS
from cender.tracking.edits import stack_positions

REFIT_RADIUS = 4.0  # µm around an edit, in which neurons share its light and are refitted
CONTEXT_MARGIN = 6.0  # µm farther, in which they are fitted only to account for their light
MIN_PEAK_DISTANCE = 2.5  # µm from every neuron; such a peak is something else, like a granule
STIFFNESS = 0.1  # more than in detection, as a few nuclei cannot show what is typical
MAX_SHIFT = 2.5  # µm that a fit may move a neuron; any farther, it has gone to another nucleus

FittedNeurons = dict[int, tuple[Array, tuple[float, ...]]]


def to_covariance(ellipsoid: Sequence[float]) -> Array:
    covariance = np.zeros((3, 3))
    covariance[ROWS, COLUMNS] = covariance[COLUMNS, ROWS] = ellipsoid[1:]
    return covariance


@cache
def _load_settings() -> CurvatureSettings:
    """Load detector=curvature without slice alignment, since the user sees unaligned slices."""
    settings = load_config({"detector": "curvature", "detector.alignment.enabled": False}).detector
    return CurvatureSettings(**dict(settings))


def _fit(prepared: PreparedVolume, centres: Array) -> Mixture:
    """Fit a Gaussian at each centre. Other peaks get one too, so as not to pull those away."""
    image, voxel, settings = prepared.image, prepared.voxel, _load_settings().fit
    bright = find_maxima(prepared.smooth, prepared.foreground, voxel, MIN_PEAK_DISTANCE)
    others = mask_positions(bright, voxel)
    starts = np.vstack([centres, others[cdist(others, centres).min(axis=1) > MIN_PEAK_DISTANCE]])
    peaks = ndimage.map_coordinates(prepared.smooth, (starts / voxel).T[::-1], float, 1, "nearest")
    typical = np.diag(np.array(settings.sigma)[[0, 0, 1]]) ** 2
    mixture = Mixture(peaks.clip(prepared.level), starts, np.tile(typical, (len(starts), 1, 1)))
    for _ in range(2):  # the first fit shows the nuclei's typical shape
        mixture = fit_mixture(
            image,
            voxel,
            mixture,
            settings.iterations,
            stiffness=STIFFNESS,
            typical_shape=typical,
            saturated=prepared.saturated,
        )
        typical = np.median(mixture.covariances[mixture.peaks >= np.median(mixture.peaks)], axis=0)
    return mixture[np.arange(len(centres))]


def refit_neurons(
    volume: Array, voxel: VoxelSize, neurons: Sequence[Neuron], around: Array
) -> FittedNeurons:
    """Return, by index, the centre and ellipsoid of each neuron near the (K, 3) points `around`.

    A neuron is left out if there is no nucleus at its position.
    """
    positions, last = stack_positions(neurons), np.array(volume.shape[::-1]) - 1
    distances = cdist(positions, around).min(axis=1, initial=np.inf)
    if not (distances <= REFIT_RADIUS).any():
        raise CenderError("There is nothing to refit; select a neuron, or edit some first.")
    reach = REFIT_RADIUS + CONTEXT_MARGIN
    low = np.floor((around.min(axis=0) - reach) / voxel).clip(0, last).astype(int)
    high = np.ceil((around.max(axis=0) + reach) / voxel).clip(0, last).astype(int)
    part, origin = volume[tuple(map(slice, low[::-1], high[::-1] + 1))], low * voxel
    rows = np.flatnonzero(((positions > origin - 2) & (positions < high * voxel + 2)).all(axis=1))
    fitted: FittedNeurons = {}
    if len(rows) and (prepared := prepare(part, voxel, _load_settings())):
        origin = origin + prepared.offsets[0]
        mixture = _fit(prepared, positions[rows] - origin)
        centres = (mixture.means + origin).clip(0, last * voxel)
        near = np.linalg.norm(centres - positions[rows], axis=1) < MAX_SHIFT
        good = (distances[rows] <= REFIT_RADIUS) & near & (mixture.peaks > prepared.level)
        ellipsoids = to_ellipsoids(mixture[good], prepared)
        for row, centre, (peak, *shape) in zip(rows[good], centres[good], ellipsoids, strict=True):
            ellipsoid = float(f"{peak:.{INTENSITY_DIGITS}g}"), *round_as_saved(shape)
            fitted[int(row)] = centre, ellipsoid
    if not fitted:
        raise CenderError("No nucleus was found there; move the neuron nearer to one.")
    return fitted
