"""The detector of Toyoshima 2016: watershed, splitting by curvature, and a Gaussian mixture."""

from dataclasses import replace

import numpy as np

from cender.core.limits import require_few_neurons
from cender.core.types import Array, Points, VoxelSize
from cender.detection.classical.clumps import split_clumps
from cender.detection.classical.placement import ellipsoids_of, neurons_of
from cender.detection.classical.preparation import Prepared, prepare
from cender.detection.classical.refinement import fitted_nuclei
from cender.detection.classical.segments import (
    SLOW_WATERSHED,
    basins,
    centres_of,
    peaks_of,
    pieces_of,
    without_dim_rims,
    without_small,
)
from cender.detection.classical.settings import CurvatureSettings


def segment_centres(prepared: Prepared, settings: CurvatureSettings) -> Array:
    """(N, 3) x, y, z in the prepared volume, from the paper's steps 2 and 3."""
    smooth, voxel = prepared.smooth, prepared.voxel
    if smooth.size > SLOW_WATERSHED:
        pieces = pieces_of(prepared.foreground, voxel, settings.min_width)
        require_few_neurons(peaks_of(smooth, pieces > 0, voxel, settings.peak_spacing).sum())
    labels = basins(smooth, prepared.foreground, voxel, settings.peak_spacing)
    labels = without_small(labels, voxel, settings.min_width)
    require_few_neurons(labels.max())
    labels = without_dim_rims(labels, smooth, settings.segment_level)
    if settings.split.enabled:
        labels = split_clumps(labels, smooth, voxel, settings.split)
    return centres_of(without_small(labels, voxel, settings.min_width), smooth**2, voxel)


def curvature_nuclei(volume: Array, voxel: VoxelSize, settings: CurvatureSettings) -> Points:
    """The nuclei in a (Z, Y, X) volume, with their boxes and ellipsoids."""
    prepared = prepare(volume, voxel, settings)
    if prepared is None or not len(centres := segment_centres(prepared, settings)):
        return replace(Points.none(), ellipsoids=np.empty((0, 7)))
    nuclei = fitted_nuclei(prepared, centres, settings.fit)
    return replace(neurons_of(nuclei, prepared), ellipsoids=ellipsoids_of(nuclei, prepared))
