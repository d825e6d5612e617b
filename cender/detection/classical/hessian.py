"""The segmentation of Nguyen 2017: where the intensity curves down in every direction."""

import numpy as np
from scipy import ndimage

from cender.core.limits import require_few_neurons
from cender.core.types import Array, Points, VoxelSize
from cender.detection.classical import segments
from cender.detection.classical.filters import map_derivatives
from cender.detection.classical.preparation import PreparedVolume, prepare, to_neurons
from cender.detection.classical.settings import HessianSettings
from cender.geometry.fitting import group_means
from cender.geometry.gaussians import Mixture

# A Gaussian curves down within one standard deviation: a ball with a fifth of its variance.
CORE_VARIANCE = 1 / 5


def _is_curved_down(_gradients: Array, hessians: Array) -> Array:
    return np.linalg.eigvalsh(hessians)[:, -1] < 0


def _find_cores(prepared: PreparedVolume) -> Array:
    """Find the voxels at which all the Hessian's eigenvalues are negative."""
    cores = prepared.foreground
    cores[cores.copy()] = map_derivatives(_is_curved_down, prepared.smooth, prepared.voxel, cores)
    # A clipped top is flat, but it is the middle of a nucleus.
    return cores | (prepared.saturated & prepared.foreground)


def _fit_cores(labels: Array, prepared: PreparedVolume) -> Mixture:
    """Describe each core by a Gaussian with its centre and spread."""
    inside, voxel = labels > 0, prepared.voxel
    owner = labels[inside] - 1
    centres = segments.weighted_centres(labels, prepared.smooth**2, voxel)
    spread = group_means((segments.mask_positions(inside, voxel) - centres[owner]) ** 2, owner)
    variances = (spread + np.square(voxel) / 12) / CORE_VARIANCE
    peaks = ndimage.maximum(prepared.smooth[inside], owner, np.arange(len(centres)))
    return Mixture(np.asarray(peaks), centres, variances[:, None] * np.eye(3))


def detect_by_hessian(volume: Array, voxel: VoxelSize, settings: HessianSettings) -> Points:
    """Find the nuclei in a (Z, Y, X) volume, with their boxes."""
    prepared = prepare(volume, voxel, settings)
    if prepared is None:
        return Points.none()
    cores = _find_cores(prepared)
    if cores.size > segments.SLOW_WATERSHED_VOXELS:
        count = segments.label_components(cores, prepared.voxel, settings.min_width).max()
        if not count:
            return Points.none()
        require_few_neurons(count)
    labels = segments.split_at_necks(cores, prepared.voxel, settings.seed_spacing)
    labels = segments.drop_small(labels, prepared.voxel, settings.min_width)
    return to_neurons(_fit_cores(labels, prepared), prepared) if labels.any() else Points.none()
