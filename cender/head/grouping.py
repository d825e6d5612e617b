"""Which of the points in a field of view belong to one animal."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay, KDTree

from cender.core.types import Array
from cender.geometry.fitting import group_means

LONG_GAP = 2.5  # times `gap`: the gap that may lie between ganglia, along the body
MAX_NUCLEI = 260  # in one animal's head and cord; a worm has 302 neurons in all
MAX_POINTS_FOR_ALL_PAIRS = 1000


def _find_links(points: Array, gap: float) -> Array:
    """Return all pairs within `gap`, or among many points enough to give the same clusters."""
    if len(points) <= MAX_POINTS_FOR_ALL_PAIRS:
        return KDTree(points).query_pairs(gap, output_type="ndarray")
    # A triangulation holds the shortest spanning tree. QJ lets points coincide or lie in line.
    triangles = Delaunay(points, qhull_options="QJ").simplices
    pairs = triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    return pairs[np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1) <= gap]


def _label_clusters(points: Array, gap: float) -> Array:
    pairs = _find_links(points, gap)
    links = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(len(points),) * 2)
    return connected_components(links, directed=False)[1]


def _is_in_line(body: Array, points: Array) -> Array:
    """Return whether each point lies ahead of or behind the body, rather than beside it."""
    plane, offsets = ((p - body.mean(axis=0)) @ [1, 1j] for p in (body, points))
    length = (plane**2).sum()
    if abs(length) <= 0.5 * (np.abs(plane) ** 2).sum():  # a round clump points nowhere
        return np.ones(len(points), bool)
    return (offsets**2 / length).real >= 0


def centrality(points: Array, view: Array) -> Array:
    """Return 1 for a point in the middle of a view of that size, and about 0.4 at its edges.

    A tracking stage keeps its animal in the middle, and any other is at the side.
    """
    return np.exp(-(((points / view - 0.5) * 2) ** 2).sum(axis=1))


def find_main_animal(points: Array, weights: Array, gap: float) -> Array:
    """Return whether each of (N, 2) points is in the heaviest cluster, or one that continues it."""
    if not len(points):
        return np.zeros(0, bool)
    cluster = _label_clusters(points, gap)
    sizes, centres = np.bincount(cluster), group_means(points, cluster)
    member = cluster == np.bincount(cluster, weights).argmax()
    distances, joined = np.full(len(points), np.inf), member
    for _ in range(MAX_NUCLEI):  # scattered specks would else be joined one by one without end
        distances = np.minimum(distances, KDTree(points[joined]).query(points)[0])
        fits = sizes[cluster] <= max(MAX_NUCLEI - member.sum(), member.sum() / 4)
        in_line = _is_in_line(points[member], centres)[cluster]
        near = ~member & fits & (distances <= LONG_GAP * gap) & in_line
        if not near.any():
            break
        joined = cluster == cluster[near][distances[near].argmin()]
        member |= joined
    return member
