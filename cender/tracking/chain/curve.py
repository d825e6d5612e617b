"""The curve through a chain of places (x + iy, in µm): their order, and its curvature."""

import numpy as np

from cender.core.types import Array
from cender.geometry.curves import arc_lengths

NOISE = 0.01  # variance of a value's error / that of the smooth signal
BEND_SCALE = 160.0  # a quarter of a crawling animal's wavelength
BEND_NOISE = 3e-4


def smooth_along(arc: Array, values: Array, at: Array, scale: float, noise: float = NOISE) -> Array:
    """Values known at the lengths `arc`, smoothed by a Gaussian process and read off `at` any."""

    def kernel(lengths: Array) -> Array:
        return 1 + np.exp(-(((lengths[..., None] - arc) / scale) ** 2) / 2)

    mean = values.mean()
    return mean + kernel(at) @ np.linalg.solve(
        kernel(arc) + noise * np.eye(len(arc)), values - mean
    )


def curvatures(places: Array) -> Array:
    """(N,) per µm, positive where the chain turns from x towards y. Two places have none."""
    arc = arc_lengths(places)
    if len(places) < 3 or not arc[-1]:
        return np.full(len(places), np.nan)
    chord = (places[-1] - places[0]) / arc[-1]
    around = arc + np.array([[-1], [0], [1]])
    before, here, after = smooth_along(arc, places - chord * arc, around, BEND_SCALE, BEND_NOISE)
    tangent = chord + (after - before) / 2
    return (tangent.conj() * (after - 2 * here + before)).imag / np.abs(tangent) ** 3


def _nearest_neighbour_walks(places: Array) -> Array:
    """(N, N): from each place, the order of going always to the nearest that is left."""
    distances, count = np.abs(places - places[:, None]), len(places)
    walks, visited = [np.arange(count)], np.eye(count, dtype=bool)
    for _ in range(count - 1):
        walks.append(np.where(visited, np.inf, distances[walks[-1]]).argmin(axis=1))
        visited[walks[0], walks[-1]] = True
    return np.column_stack(walks)


def order_chain(places: Array, ids: Array) -> Array:
    """The rows along the chain, from the end with the lower id.

    The order of the ids, or else of the rows, stands unless it doubles back: only a person can
    tell the ends of a coiled animal. Otherwise it is the shortest walk.
    """
    for order in np.argsort(ids, kind="stable"), np.arange(len(ids)):
        links = np.diff(places[order])
        if ((links[1:] * links[:-1].conj()).real > 0).all():
            break
    else:
        walks = _nearest_neighbour_walks(places)
        order = walks[np.abs(np.diff(places[walks])).sum(axis=1).argmin()]
    return order if ids[order[0]] <= ids[order[-1]] else order[::-1]
