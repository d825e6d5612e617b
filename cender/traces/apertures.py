"""Which voxels of its patch a neuron is measured in."""

import numpy as np

from cender.core.types import Array, Regions, VoxelSize
from cender.geometry.affine import applied
from cender.traces.patches import Patches

WIDEST_REGION = 5.0  # µm from the centre


def mapped_regions(regions: Regions, transform: Array) -> Regions:
    centres = applied(transform, regions.centres)
    halves = (regions.boxes[:, 2:] - regions.boxes[:, :2]) / 2 @ np.abs(transform[:2, :2]).T
    boxes = np.hstack([centres[:, :2] - halves, centres[:, :2] + halves])
    return Regions(boxes, centres[:, 2], regions.score, regions.neuron)


def reach_of(centres: Array, regions: Regions, radius: float) -> Array:
    """How far along x, y and z any aperture extends from its centre."""
    own = centres[regions.neuron]
    across = np.abs(regions.boxes - np.tile(own[:, :2], 2)).max(initial=0)
    deep = np.abs(regions.z - own[:, 2]).max(initial=0)
    return np.maximum(np.minimum([across, across, deep], WIDEST_REGION), radius)


def apertures(
    patches: Patches, voxel: VoxelSize, centres: Array, rows: Array, regions: Regions, radius: float
) -> Array:
    """Masks for the neurons in `rows` (rising): a sphere for those without regions.

    Each holds the voxel at its centre, and so is empty only outside the volume.
    """
    x, y, z = patches.grids()
    masks = x**2 + y**2 <= radius**2 - z**2
    regions = regions[np.isin(regions.neuron, rows)]
    if len(regions):
        which, own = np.searchsorted(rows, regions.neuron), centres[regions.neuron]
        xs, ys, zs = (offsets[which] + own[:, a, None] for a, offsets in enumerate(patches.offsets))
        x0, y0, x1, y1 = regions.boxes.T[..., None]
        boxes = ((ys >= y0) & (ys <= y1))[:, :, None] & ((xs >= x0) & (xs <= x1))[:, None]
        gaps = np.abs(zs - regions.z[:, None])
        boxes &= (gaps.min(axis=1) <= 0.51 * voxel.z)[:, None, None]
        masks[which] = False
        np.logical_or.at(masks, (which, gaps.argmin(axis=1)), boxes)
    gaps = np.column_stack([np.abs(offsets).min(axis=1) for offsets in patches.offsets])
    inside = np.flatnonzero((gaps <= 0.51 * np.array(voxel)).all(axis=1))
    column, row, plane = (np.abs(offsets[inside]).argmin(axis=1) for offsets in patches.offsets)
    masks[inside, plane, row, column] = True
    return masks
