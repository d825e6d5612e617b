"""Gaussians fitted again around an edit, as in RoiEdit3D (Toyoshima 2016)."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist

from cender.core.edits import Neuron
from cender.core.errors import CenderError
from cender.core.types import Array, VoxelSize
from cender.detection.classical.filters import blur
from cender.detection.classical.mixture import COLUMNS, ROWS, Mixture, fit_mixture, render
from cender.editing.editor import rounded
from cender.io.tables import INTENSITY_DIGITS
from cender.pipeline.overlay import positions_of

NEIGHBOURS = 4.0  # µm around an edit, in which neurons share its light and are refitted
CONTEXT = 6.0  # µm farther, in which they are fitted only to account for their light
SIGMAS = (1.0, 1.0, 1.4)  # µm that a Gaussian starts with
STIFFNESS, ITERATIONS = 0.05, 15
HAZE_SIGMA = 3.0  # µm
FARTHEST = 2.5  # µm that a fit may move a neuron; any farther, it has gone to another nucleus
LEAST_PEAK = 3.0  # noise deviations

Fitted = dict[int, tuple[Array, tuple[float, ...]]]


def covariance_of(ellipsoid: Sequence[float]) -> Array:
    covariance = np.zeros((3, 3))
    covariance[ROWS, COLUMNS] = covariance[COLUMNS, ROWS] = ellipsoid[1:]
    return covariance


def _fit(part: Array, voxel: VoxelSize, centres: Array) -> tuple[Mixture, float]:
    """The mixture, and the noise that it leaves."""
    image = part.astype(np.float32) - np.percentile(part, 20)
    peaks = ndimage.map_coordinates(image, (centres / voxel).T[::-1], float, 1, "nearest")
    usual = np.diag(SIGMAS) ** 2
    mixture = Mixture(peaks.clip(0.05 * image.max()), centres, np.tile(usual, (len(peaks), 1, 1)))
    for _ in range(2):  # the first fit shows what is haze, and the nuclei's usual shape
        mixture = fit_mixture(
            image, voxel, mixture, ITERATIONS, stiffness=STIFFNESS, usual_shape=usual
        )
        left = image - render(mixture, image.shape, voxel)
        image = image - blur(left, voxel, HAZE_SIGMA)
        usual = np.median(mixture.covariances[mixture.peaks >= np.median(mixture.peaks)], axis=0)
    return mixture, 1.48 * float(np.median(np.abs(left - np.median(left))))


def refitted(volume: Array, voxel: VoxelSize, neurons: Sequence[Neuron], around: Array) -> Fitted:
    """By index, the centre and ellipsoid of each neuron near the (K, 3) spots `around`.

    A neuron that finds no nucleus where it is, is left out.
    """
    positions, last = positions_of(neurons), np.array(volume.shape[::-1]) - 1
    gaps = cdist(positions, around).min(axis=1, initial=np.inf)
    if not (gaps <= NEIGHBOURS).any():
        raise CenderError("There is nothing to refit; select a neuron, or edit some first.")
    reach = NEIGHBOURS + CONTEXT
    low = np.floor((around.min(axis=0) - reach) / voxel).clip(0, last).astype(int)
    high = np.ceil((around.max(axis=0) + reach) / voxel).clip(0, last).astype(int)
    part, origin = volume[tuple(map(slice, low[::-1], high[::-1] + 1))], low * voxel
    rows = np.flatnonzero(((positions > origin - 2) & (positions < high * voxel + 2)).all(axis=1))
    fitted: Fitted = {}
    if len(rows) and part.max() > np.percentile(part, 20):
        mixture, noise = _fit(part, voxel, positions[rows] - origin)
        centres = (mixture.means + origin).clip(0, last * voxel)
        good = (gaps[rows] <= NEIGHBOURS) & (mixture.peaks > LEAST_PEAK * noise)
        for at in np.flatnonzero(
            good & (np.linalg.norm(centres - positions[rows], axis=1) < FARTHEST)
        ):
            peak = float(f"{mixture.peaks[at]:.{INTENSITY_DIGITS}g}")
            shape = rounded(mixture.covariances[at, ROWS, COLUMNS])
            fitted[int(rows[at])] = centres[at], (peak, *shape)
    if not fitted:
        raise CenderError("No nucleus was found there; move the neuron nearer to one.")
    return fitted
