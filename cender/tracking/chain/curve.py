"""The curve through a chain of points (x + iy, in µm): their order, and its curvature."""

import numpy as np

from cender.core.types import Array
from cender.geometry.curves import arc_lengths

NOISE = 0.01  # variance of a value's error / that of the smooth signal
BEND_SCALE = 160.0  # µm; a quarter of a crawling animal's wavelength
BEND_NOISE = 3e-4  # as NOISE, for the curvature


def smooth_along(arc: Array, values: Array, at: Array, scale: float, noise: float = NOISE) -> Array:
    """Smooth values at the lengths `arc` by a Gaussian process, and read them off `at` others."""

    def kernel(lengths: Array) -> Array:
        return 1 + np.exp(-(((lengths[..., None] - arc) / scale) ** 2) / 2)

    mean = values.mean()
    weights = np.linalg.solve(kernel(arc) + noise * np.eye(len(arc)), values - mean)
    return mean + kernel(at) @ weights


def curvatures(points: Array) -> Array:
    """(N,) per µm, positive where the chain turns from x towards y. Two points have none."""
    arc = arc_lengths(points)
    if len(points) < 3 or not arc[-1]:
        return np.full(len(points), np.nan)
    chord = (points[-1] - points[0]) / arc[-1]
    around = arc + np.array([[-1], [0], [1]])
    before, here, after = smooth_along(arc, points - chord * arc, around, BEND_SCALE, BEND_NOISE)
    tangent = chord + (after - before) / 2
    return (tangent.conj() * (after - 2 * here + before)).imag / np.abs(tangent) ** 3


def _nearest_neighbour_walks(points: Array) -> Array:
    """Return (N, N) walks, one from each point, that always go to the nearest unvisited one."""
    distances, count = np.abs(points - points[:, None]), len(points)
    walks, visited = [np.arange(count)], np.eye(count, dtype=bool)
    for _ in range(count - 1):
        walks.append(np.where(visited, np.inf, distances[walks[-1]]).argmin(axis=1))
        visited[walks[0], walks[-1]] = True
    return np.column_stack(walks)


def order_chain(points: Array, ids: Array) -> Array:
    """Sort the rows along the chain, from the end with the lower id.

    The order of the ids, or else of the rows, stands unless it doubles back: only a person can
    tell the ends of a coiled animal. Otherwise it is the shortest walk.
    """
    for order in np.argsort(ids, kind="stable"), np.arange(len(ids)):
        links = np.diff(points[order])
        if ((links[1:] * links[:-1].conj()).real > 0).all():
            break
    else:
        walks = _nearest_neighbour_walks(points)
        order = walks[np.abs(np.diff(points[walks])).sum(axis=1).argmin()]
    return order if ids[order[0]] <= ids[order[-1]] else order[::-1]
