"""The detector of Toyoshima 2016: watershed, splitting by curvature, and a Gaussian mixture."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from cender.core.limits import require_few_neurons
from cender.core.types import Array, Points, VoxelSize
from cender.detection.classical import segments
from cender.detection.classical.filters import map_derivatives, smaller_curvature
from cender.detection.classical.preparation import (
    PreparedVolume,
    prepare,
    to_ellipsoids,
    to_neurons,
)
from cender.detection.classical.refinement import fit_nuclei
from cender.detection.classical.settings import CurvatureSettings, SplitSettings


def find_concave_voxels(image: Array, mask: Array, voxel: VoxelSize, curvature: float) -> Array:
    """Find the voxels of the mask at which a principal curvature is below -`curvature`."""
    concave = np.zeros(mask.shape, bool)
    if mask.any():
        # The logarithm has the same surfaces, and its differences are exact for a Gaussian
        # however thick the slices are.
        logarithm = np.log(np.maximum(image, image[mask].min() / 10))
        concave[mask] = map_derivatives(smaller_curvature, logarithm, voxel, mask) < -curvature
    return concave


def is_clump(segment: Array, concave: Array, voxel: VoxelSize, settings: SplitSettings) -> bool:
    """Whether enough concave voxels reach in from the segment's border."""
    min_voxels = max(segments.ball_voxels(settings.min_concave, voxel, len(segment)), 1)
    if concave.sum() < min_voxels:
        return False
    # Those cut off from the border are noise; those near it show a neighbour already split off.
    border = segment & ~ndimage.binary_erosion(segment, border_value=1)
    connected = ndimage.binary_propagation(concave & border, np.ones((3, 3, 3)), concave)
    deep = ndimage.distance_transform_edt(segment, voxel[::-1]) > settings.border
    return bool((connected & deep).sum() >= min_voxels)


def split_clumps(labels: Array, image: Array, voxel: VoxelSize, settings: SplitSettings) -> Array:
    """Replace each clump by its convex parts. The segments' numbers may then have gaps."""
    concave = find_concave_voxels(image, labels > 0, voxel, settings.curvature)
    result, count = labels.copy(), labels.max()
    for label, tight in enumerate(ndimage.find_objects(labels), 1):
        box = tuple(slice(max(side.start - 1, 0), side.stop + 1) for side in tight)
        segment = labels[box] == label
        if not is_clump(segment, concave[box] & segment, voxel, settings):
            continue
        parts = segments.split_at_necks(segment & ~concave[box], voxel, settings.seed_spacing)
        if parts.max() > 1:
            result[box][segment] = np.where(parts, parts + count, 0)[segment]
            count += parts.max()
    return result


def find_segment_centres(prepared: PreparedVolume, settings: CurvatureSettings) -> Array:
    """Segment the prepared volume (the paper's steps 2 and 3), and return the (N, 3) centres."""
    smooth, voxel = prepared.smooth, prepared.voxel
    if smooth.size > segments.SLOW_WATERSHED_VOXELS:
        pieces = segments.label_components(prepared.foreground, voxel, settings.min_width)
        peaks = segments.find_maxima(smooth, pieces > 0, voxel, settings.peak_spacing)
        require_few_neurons(peaks.sum())
    labels = segments.split_at_peaks(smooth, prepared.foreground, voxel, settings.peak_spacing)
    labels = segments.drop_small(labels, voxel, settings.min_width)
    require_few_neurons(labels.max())
    labels = segments.trim_dim_rims(labels, smooth, settings.segment_level)
    if settings.split.enabled:
        labels = split_clumps(labels, smooth, voxel, settings.split)
    labels = segments.drop_small(labels, voxel, settings.min_width)
    return segments.weighted_centres(labels, smooth**2, voxel)


def detect_by_curvature(volume: Array, voxel: VoxelSize, settings: CurvatureSettings) -> Points:
    """Find the nuclei in a (Z, Y, X) volume, with their boxes and ellipsoids."""
    prepared = prepare(volume, voxel, settings)
    if prepared is None or not len(centres := find_segment_centres(prepared, settings)):
        return replace(Points.none(), ellipsoids=np.empty((0, 7)))
    nuclei = fit_nuclei(prepared, centres, settings.fit)
    return replace(to_neurons(nuclei, prepared), ellipsoids=to_ellipsoids(nuclei, prepared))
