"""Splitting clumps where the iso-intensity surfaces are concave (Toyoshima 2016, step 3)."""

import numpy as np
from scipy import ndimage

from cender.core.types import Array, VoxelSize
from cender.detection.classical.derivatives import of_derivatives, smaller_curvature
from cender.detection.classical.segments import size_of, split_at_necks
from cender.detection.classical.settings import SplitSettings


def concave_voxels(image: Array, mask: Array, voxel: VoxelSize, curvature: float) -> Array:
    """Where in the mask a principal curvature is below -`curvature`."""
    concave = np.zeros(mask.shape, bool)
    if mask.any():
        # The logarithm has the same surfaces, and its differences are exact for a Gaussian
        # however thick the slices are.
        logarithm = np.log(np.maximum(image, image[mask].min() / 10))
        concave[mask] = of_derivatives(smaller_curvature, logarithm, voxel, mask) < -curvature
    return concave


def is_clump(segment: Array, concave: Array, voxel: VoxelSize, settings: SplitSettings) -> bool:
    """Whether enough concave voxels reach in from the segment's border."""
    least = max(size_of(settings.min_concave, voxel, len(segment)), 1)
    if concave.sum() < least:
        return False
    # Those cut off from the border are noise; those near it mark a neighbour already split off.
    border = segment & ~ndimage.binary_erosion(segment, border_value=1)
    connected = ndimage.binary_propagation(concave & border, np.ones((3, 3, 3)), concave)
    deep = ndimage.distance_transform_edt(segment, voxel[::-1]) > settings.border
    return bool((connected & deep).sum() >= least)


def split_clumps(labels: Array, image: Array, voxel: VoxelSize, settings: SplitSettings) -> Array:
    """The segments with each clump replaced by its convex parts. Numbers may have gaps."""
    concave = concave_voxels(image, labels > 0, voxel, settings.curvature)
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
