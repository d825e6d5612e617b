"""The detector of Toyoshima 2016: watershed, splitting by curvature, and a Gaussian mixture."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from cender.core.limits import require_few_neurons
from cender.core.types import Array, Points, VoxelSize
from cender.detection.classical.derivatives import map_derivatives, smaller_curvature
from cender.detection.classical.preparation import (
    PreparedVolume,
    prepare,
    to_ellipsoids,
    to_neurons,
)
from cender.detection.classical.refinement import fit_nuclei
from cender.detection.classical.segments import (
    SLOW_WATERSHED_VOXELS,
    ball_voxels,
    drop_small,
    find_maxima,
    label_components,
    split_at_necks,
    split_at_peaks,
    trim_dim_rims,
    weighted_centres,
)
from cender.detection.classical.settings import CurvatureSettings, SplitSettings


def find_concave_voxels(image: Array, mask: Array, voxel: VoxelSize, curvature: float) -> Array:
    """Where in the mask a principal curvature is below -`curvature`."""
    concave = np.zeros(mask.shape, bool)
    if mask.any():
        # The logarithm has the same surfaces, and its differences are exact for a Gaussian
        # however thick the slices are.
        logarithm = np.log(np.maximum(image, image[mask].min() / 10))
        concave[mask] = map_derivatives(smaller_curvature, logarithm, voxel, mask) < -curvature
    return concave


def is_clump(segment: Array, concave: Array, voxel: VoxelSize, settings: SplitSettings) -> bool:
    """Whether enough concave voxels reach in from the segment's border."""
    least = max(ball_voxels(settings.min_concave, voxel, len(segment)), 1)
    if concave.sum() < least:
        return False
    # Those cut off from the border are noise; those near it mark a neighbour already split off.
    border = segment & ~ndimage.binary_erosion(segment, border_value=1)
    connected = ndimage.binary_propagation(concave & border, np.ones((3, 3, 3)), concave)
    deep = ndimage.distance_transform_edt(segment, voxel[::-1]) > settings.border
    return bool((connected & deep).sum() >= least)


def split_clumps(labels: Array, image: Array, voxel: VoxelSize, settings: SplitSettings) -> Array:
    """The segments with each clump replaced by its convex parts. Numbers may have gaps."""
    concave = find_concave_voxels(image, labels > 0, voxel, settings.curvature)
    result, count = labels.copy(), labels.max()
    for label, tight in enumerate(ndimage.find_objects(labels), 1):
        box = tuple(slice(max(side.start - 1, 0), side.stop + 1) for side in tight)
        segment = labels[box] == label
        if not is_clump(segment, concave[box] & segment, voxel, settings):
            continue
        parts = split_at_necks(segment & ~concave[box], voxel, settings.seed_spacing)
        if parts.max() > 1:
            result[box][segment] = np.where(parts, parts + count, 0)[segment]
            count += parts.max()
    return result


def find_segment_centres(prepared: PreparedVolume, settings: CurvatureSettings) -> Array:
    """(N, 3) x, y, z in the prepared volume, from the paper's steps 2 and 3."""
    smooth, voxel = prepared.smooth, prepared.voxel
    if smooth.size > SLOW_WATERSHED_VOXELS:
        pieces = label_components(prepared.foreground, voxel, settings.min_width)
        require_few_neurons(find_maxima(smooth, pieces > 0, voxel, settings.peak_spacing).sum())
    labels = split_at_peaks(smooth, prepared.foreground, voxel, settings.peak_spacing)
    labels = drop_small(labels, voxel, settings.min_width)
    require_few_neurons(labels.max())
    labels = trim_dim_rims(labels, smooth, settings.segment_level)
    if settings.split.enabled:
        labels = split_clumps(labels, smooth, voxel, settings.split)
    return weighted_centres(drop_small(labels, voxel, settings.min_width), smooth**2, voxel)


def detect_by_curvature(volume: Array, voxel: VoxelSize, settings: CurvatureSettings) -> Points:
    """The nuclei in a (Z, Y, X) volume, with their boxes and ellipsoids."""
    prepared = prepare(volume, voxel, settings)
    if prepared is None or not len(centres := find_segment_centres(prepared, settings)):
        return replace(Points.none(), ellipsoids=np.empty((0, 7)))
    nuclei = fit_nuclei(prepared, centres, settings.fit)
    return replace(to_neurons(nuclei, prepared), ellipsoids=to_ellipsoids(nuclei, prepared))
