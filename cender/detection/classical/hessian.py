"""The segmentation of Nguyen 2017: where the intensity curves down in every direction."""

import numpy as np
from scipy import ndimage

from cender.core.limits import require_few_neurons
from cender.core.types import Array, Points, VoxelSize
from cender.detection.classical.derivatives import of_derivatives
from cender.detection.classical.mixture import Mixture
from cender.detection.classical.placement import neurons_of
from cender.detection.classical.preparation import Prepared, prepare
from cender.detection.classical.segments import (
    SLOW_WATERSHED,
    centres_of,
    pieces_of,
    positions_of,
    split_at_necks,
    without_small,
)
from cender.detection.classical.settings import HessianSettings
from cender.geometry.groups import group_means

# A Gaussian curves down within one standard deviation: a ball with a fifth of its variance.
CORE_VARIANCE = 1 / 5


def _curves_down(_gradients: Array, hessians: Array) -> Array:
    return np.linalg.eigvalsh(hessians)[:, -1] < 0


def _cores(prepared: Prepared) -> Array:
    """Where all the Hessian's eigenvalues are negative."""
    cores = prepared.foreground
    cores[cores.copy()] = of_derivatives(_curves_down, prepared.smooth, prepared.voxel, cores)
    # A clipped top is flat, but it is the middle of a nucleus.
    return cores | (prepared.saturated & prepared.foreground)


def _nuclei(labels: Array, prepared: Prepared) -> Mixture:
    """A Gaussian for each core, from its centre and its spread."""
    inside, voxel = labels > 0, prepared.voxel
    owner = labels[inside] - 1
    centres = centres_of(labels, prepared.smooth**2, voxel)
    spread = group_means((positions_of(inside, voxel) - centres[owner]) ** 2, owner)
    variances = (spread + np.square(voxel) / 12) / CORE_VARIANCE
    peaks = ndimage.maximum(prepared.smooth[inside], owner, np.arange(len(centres)))
    return Mixture(np.asarray(peaks), centres, variances[:, None] * np.eye(3))


def hessian_nuclei(volume: Array, voxel: VoxelSize, settings: HessianSettings) -> Points:
    """The nuclei in a (Z, Y, X) volume, with their boxes."""
    prepared = prepare(volume, voxel, settings)
    if prepared is None:
        return Points.none()
    cores = _cores(prepared)
    if cores.size > SLOW_WATERSHED:
        if not (count := pieces_of(cores, prepared.voxel, settings.min_width).max()):
            return Points.none()
        require_few_neurons(count)
    labels = split_at_necks(cores, prepared.voxel, settings.seed_spacing)
    labels = without_small(labels, prepared.voxel, settings.min_width)
    return neurons_of(_nuclei(labels, prepared), prepared) if labels.any() else Points.none()
