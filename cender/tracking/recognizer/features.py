"""What the recognizer knows of a neuron: where its neighbours are (Fig 6A, B)."""

import numpy as np
from scipy.spatial import KDTree

from cender.core.types import Array, Points
from cender.geometry.midline import HALF_TURN, straighten
from cender.head.axes import fit_axes_to_neurons, to_head_axes
from cender.tracking.recognizer.settings import RecognizerDesign

GRID_SHAPE = (5, 3, 3)
# In the midline frame lengths are absolute, so that one stray point does not rescale the rest.
MIDLINE_RADIUS, MIDLINE_DEPTH = 60.0, 30.0


def feature_count(design: RecognizerDesign) -> int:
    position = 3 * (design.frame == "midline")
    return 3 * design.k + 4 * design.q + int(np.prod(GRID_SHAPE)) * len(design.grids) + position


def nearest_offsets(neurons: Array, k: int) -> tuple[Array, Array]:
    """Return (N, k, 3) steps to the nearest other neurons, nearest first, and which of them exist.

    Args:
        neurons: The (N, 3) centres.
        k: The number of neighbours.
    """
    distances, rows = KDTree(neurons).query(neurons, list(range(2, k + 2)))
    exists = np.isfinite(distances)
    return (neurons[np.where(exists, rows, 0)] - neurons[:, None]) * exists[..., None], exists


def nearest_regions(neurons: Array, regions: Array, owners: Array, k: int) -> tuple[Array, Array]:
    """As `nearest_offsets`, but to the centres of other neurons' regions (Table S2)."""
    needed = k + np.bincount(owners).max()
    distances, rows = KDTree(regions).query(neurons, list(range(1, needed + 1)))
    rows = np.where(found := np.isfinite(distances), rows, 0)
    usable = found & (owners[rows] != np.arange(len(neurons))[:, None])
    first = np.argsort(~usable, axis=1, kind="stable")[:, :k]
    rows, exists = (np.take_along_axis(array, first, axis=1) for array in (rows, usable))
    return (regions[rows] - neurons[:, None]) * exists[..., None], exists


def knn_feature(offsets: Array, exists: Array, radius: float, depth: float) -> Array:
    """Return (N, 3k) cylindrical coordinates of the neighbours: radii, then angles, then heights.

    Args:
        offsets: The (N, k, 3) steps of `nearest_offsets`.
        exists: (N, k) which of them exist. The others give 0.
        radius: The distance within the slice that is scaled to 1. A distance of 0 becomes -1.
        depth: The height that is scaled to 1.
    """
    x, y, z = offsets.transpose(2, 0, 1)
    parts = 2 * np.hypot(x, y) / radius - 1, np.arctan2(y, x) / np.pi, z / depth
    return np.hstack([part * exists for part in parts])


def density_feature(
    neurons: Array, counted: Array, owners: Array, q: int, radius: float, depth: float
) -> Array:
    """Return (N, 4q) shares of other neurons' points in nested cylinders × 4 territories (Eq 3-6).

    Args:
        neurons: The (N, 3) centres. Their first coordinate runs from dorsal to ventral.
        counted: The (M, 3) points to count, such as the same centres.
        owners: (M,) the row of `neurons` that each counted point belongs to.
        q: The number of cylinders.
        radius: The radius of the largest cylinder, which also takes every point beyond it.
        depth: Half of its height.
    """
    x, y, z = (counted[:, axis] - neurons[:, axis, None] for axis in range(3))
    reach = np.maximum(np.sqrt(x**2 + y**2) / radius, np.abs(z) / depth)
    shell = np.minimum((q * reach).astype(int), q - 1)
    rows = np.arange(len(neurons))[:, None]
    cells = rows * 4 * q + (2 * (z > 0) + (x > 0)) * q + shell
    counts = np.bincount(cells[owners != rows], minlength=len(neurons) * 4 * q).reshape(-1, 4 * q)
    return counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)


def elliptic_density_feature(
    neurons: Array, counted: Array, owners: Array, q: int, depth: float
) -> Array:
    """As `density_feature`, but with the shells and territories of the authors' program.

    The shells have the head's proportions, and the territories part anterior from posterior.
    """
    width, length, _ = np.ptp(counted, axis=0)
    extents = np.array([length or 1, width or 1, 1])
    neurons, counted = (points[:, [1, 0, 2]] / extents for points in (neurons, counted))
    return density_feature(neurons, counted, owners, q, np.sqrt(2), depth)


def grid_feature(neurons: Array, spacing: float) -> Array:
    """Return (N, 45) the smoothed density of the other neurons on a grid around each.

    Unlike sorted neighbours, it changes little when a neuron is missed.

    Args:
        neurons: The (N, 3) centres: along the body, across it and in depth.
        spacing: The distance between the grid's nodes.
    """
    scaled = (neurons / spacing).astype(np.float32)
    weights = []
    for axis, size in enumerate(GRID_SHAPE):
        nodes = np.arange(size, dtype=np.float32)[:, None] - size // 2
        exponent = scaled[:, axis] - scaled[:, axis, None, None] - nodes
        exponent *= exponent
        exponent *= -1.5
        # The floor keeps products clear of denormal numbers, which are slow.
        weights.append(np.exp(exponent.clip(-25, 0, out=exponent), out=exponent))
    along, across, deep = weights
    diagonal = np.arange(len(neurons))
    along[diagonal, :, diagonal] = 0
    section = (across[:, :, None] * deep[:, None]).reshape(len(neurons), -1, len(neurons))
    return np.sqrt(along @ section.transpose(0, 2, 1)).reshape(len(neurons), -1)


def _compute_features(
    neurons: Array, regions: Array, owners: Array, design: RecognizerDesign
) -> Array:
    if design.knn_from == "regions":
        neighbours = nearest_regions(neurons, regions, owners, design.k)
    else:
        neighbours = nearest_offsets(neurons, design.k)
    by_regions = design.density_from == "regions"
    counted, owners = (regions, owners) if by_regions else (neurons, np.arange(len(neurons)))
    if design.frame == "midline":
        radius, depth = MIDLINE_RADIUS, MIDLINE_DEPTH
    else:
        width, length, height = np.ptp(counted, axis=0)
        radius, depth = np.hypot(width, length) or 1, height or 1
    if design.density_layout == "program":
        density = elliptic_density_feature(neurons, counted, owners, design.q, depth)
    else:
        density = density_feature(neurons, counted, owners, design.q, radius, depth)
    parts = [
        knn_feature(*neighbours, radius, depth),
        density,
        *(grid_feature(neurons[:, [1, 0, 2]], spacing) for spacing in design.grids),
    ]
    if design.frame == "midline":
        parts.append(neurons / MIDLINE_DEPTH)
    return np.hstack(parts, dtype=np.float32)


def to_body_frame(points: Points, design: RecognizerDesign) -> list[Array]:
    """The neurons, then any region centres that count, as (across, along, z) in the worm's frame.

    The midline frame gives two arrays, since it cannot tell the nose from the tail.
    """
    located = points.positions
    if design.uses_regions and points.regions:
        located = np.vstack([located, points.regions.centres])
    if design.frame == "midline":
        straight = straighten(located)[:, [1, 0, 2]]
        return [straight, straight * HALF_TURN]
    axes = points.axes if design.frame == "image_axes" else None
    return [to_head_axes(located, axes or fit_axes_to_neurons(points.positions))]


def features_in_frame(points: Points, located: Array, design: RecognizerDesign) -> Array:
    """Compute (N, features) from one of the arrays that `to_body_frame` returns."""
    neurons, region_centres = located[: len(points)], located[len(points) :]
    if points.regions and len(region_centres):
        return _compute_features(neurons, region_centres, points.regions.neuron, design)
    return _compute_features(neurons, neurons, np.arange(len(neurons)), design)


def _reverse_heading(features: Array, design: RecognizerDesign) -> Array:
    """Convert midline features to the other heading, which only reorders and negates them."""
    k, count = design.k, len(features)
    radii, angles, heights, density, grids, position = np.split(
        features, [k, 2 * k, 3 * k, 3 * k + 4 * design.q, -3], axis=1
    )
    parts = [
        radii,
        angles - np.sign(angles),
        heights,
        density.reshape(count, 2, 2, design.q)[:, :, ::-1],
        grids.reshape(count, len(design.grids), *GRID_SHAPE)[:, :, ::-1, ::-1],
        position * HALF_TURN,
    ]
    return np.hstack([part.reshape(count, -1) for part in parts], dtype=np.float32)


def volume_features(points: Points, design: RecognizerDesign) -> Array:
    """(headings, N, features) of a volume with at least one neuron."""
    views = to_body_frame(points, design)
    features = features_in_frame(points, views[0], design)
    if len(views) == 1:
        return features[None]
    return np.stack([features, _reverse_heading(features, design)])
