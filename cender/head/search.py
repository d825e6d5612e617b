"""Where in a volume to look for neurons, and which of those found are the animal's."""

from dataclasses import replace

import numpy as np

from cender.core.errors import CenderError
from cender.core.types import Array, HeadAxes, VoxelSize
from cender.geometry.hulls import crop_to_hull, grow_hull, is_in_hull
from cender.head.grouping import centrality, find_main_animal
from cender.head.region import find_head
from cender.head.settings import HeadSettings
from cender.head.spots import find_spots

MIN_PADDING_SHARE = 0.002  # of the voxels
MAX_PADDING_SHARE = 0.6  # more than this is a background that was cut away
MAX_AREAS = 3
MIN_AREA_WEIGHT = 0.25  # of the best area's weight; a lighter one is not worth the detector's time


def _inner_empty_share(empty: Array) -> float:
    """Measure the empty share, leaving out slices, rows and columns that are wholly empty."""
    used = [~empty.all(axis=others) for others in ((1, 2), (0, 2), (0, 1))]
    return float(empty[np.ix_(*used)].mean())


def fill_padding(volume: Array) -> Array:
    """Raise voxels without data, such as a dropped slice or a padded border, to the background."""
    sample = volume[:, ::7, ::7]
    lowest = sample.min()
    empty = sample == lowest
    if not MIN_PADDING_SHARE < empty.mean() < 1 or _inner_empty_share(empty) >= MAX_PADDING_SHARE:
        return volume
    rest = sample[~empty]
    levels = np.unique(rest).astype(float)
    darkest, background = np.percentile(rest, [1, 30], method="lower")
    grey_step = np.diff(levels).min() if len(levels) > 1 else np.inf
    if float(darkest) - float(lowest) <= 3 * max(float(background) - float(darkest), grey_step):
        return volume
    filled = volume.copy()
    filled[volume == lowest] = background  # several times as quick as `where`
    return filled


def _view_size(volume: Array, voxel: VoxelSize) -> Array:
    return np.array(volume.shape[:0:-1]) * voxel[:2]


def _given_area(region: tuple[float, float, float, float], view: Array) -> Array:
    x0, y0, x1, y1 = region
    if x0 >= view[0] or y0 >= view[1] or min(x1, y1) <= 0:
        raise CenderError(
            f"head.region={list(region)} lies outside the {view[0]:.0f} × {view[1]:.0f} µm of the "
            "recording; give it in µm, not pixels."
        )
    return np.array([[x0, y0], [x1, y0], [x1, y1], [x0, y1]])


def find_search_areas(volume: Array, voxel: VoxelSize, settings: HeadSettings) -> list[Array]:
    """Return convex hulls in µm, the likeliest first. Only a detector tells a gut from a head."""
    view = _view_size(volume, voxel)
    if settings.region:
        return [_given_area(settings.region, view)]
    if settings.method == "blob":
        head = find_head(volume, voxel, settings)
        return [head.hull] if head else []
    spots, weights = find_spots(volume, voxel)
    weights, areas, cutoff = weights * centrality(spots, view), list[Array](), 0.0
    while len(spots) and len(areas) < MAX_AREAS:
        member = find_main_animal(spots, weights, settings.gap)
        if weights[member].sum() < cutoff:
            break
        cutoff = max(cutoff, MIN_AREA_WEIGHT * weights[member].sum())
        areas.append(grow_hull(spots[member], settings.margin))
        spots, weights = spots[~member], weights[~member]
    return areas


def weigh_neurons(
    positions: Array, volume: Array, voxel: VoxelSize, settings: HeadSettings
) -> Array:
    """Weigh each neuron as evidence that its area holds the animal; 0 if it is not the animal's."""
    points, view = positions[:, :2], _view_size(volume, voxel)
    weights = centrality(points, view)
    if settings.region:
        return weights * is_in_hull(points, _given_area(settings.region, view))
    if settings.method == "blob":
        return weights
    return weights * find_main_animal(points, weights, settings.gap)


def find_head_axes(
    positions: Array, volume: Array, voxel: VoxelSize, settings: HeadSettings
) -> HeadAxes | None:
    """Run Algorithm 1 on the part of the image that shows these neurons."""
    origin = np.zeros(2)
    if settings.method == "nuclei" or settings.region:
        volume, origin = crop_to_hull(volume, voxel, grow_hull(positions[:, :2], settings.dilation))
    head = find_head(volume, voxel, settings)
    return replace(head.axes, origin=head.axes.origin + origin) if head else None
