"""The worm's anterior and ventral axes (Algorithm 1)."""

import numpy as np

from cender.core.types import Array, HeadAxes
from cender.geometry.affine import find_principal_axes

MAX_CROSSINGS = 4_000_000  # of lines with edges; noise has outlines too ragged to try every corner


def _cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def find_longest_chord(contour: Array, origin: Array) -> Array:
    """Return the direction of the longest line through `origin` that ends on a (K, 2) polygon."""
    start = contour - origin
    edge = np.roll(start, -1, axis=0) - start
    # Between two corners a chord's length is convex in its angle, so the longest meets a corner.
    angles = np.arctan2(start[:, 1], start[:, 0])[:: len(start) ** 2 // MAX_CROSSINGS + 1]
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    with np.errstate(divide="ignore", invalid="ignore"):
        slant = _cross(directions[:, None], edge)
        along_line = _cross(start, edge) / slant
        along_edge = _cross(start, directions[:, None]) / slant
    crossings = np.where((along_edge > -1e-9) & (along_edge < 1 + 1e-9), along_line, 0)
    return directions[np.ptp(crossings, axis=1).argmax()]


def fit_axes_to_outline(contour: Array, points: Array, weights: Array) -> HeadAxes:
    """Fit axes to a head's outline and its (N, 2) points of interest, weighted by intensity."""
    origin = np.average(points, axis=0, weights=weights)

    def towards_most_points(axis: Array) -> Array:
        return axis if np.sign((points - origin) @ axis).sum() >= 0 else -axis

    long_axis = find_longest_chord(contour, origin)
    across = np.array([-long_axis[1], long_axis[0]])
    return HeadAxes(origin, towards_most_points(long_axis), towards_most_points(across))


def fit_axes_to_neurons(positions: Array) -> HeadAxes:
    """Without an image, take the principal axes, with anterior pointing away from the thin end.

    Counting centres on each side, as Algorithm 1 counts bright pixels, is close to a coin toss.
    Ventral is a fixed quarter turn from anterior, since a crawling worm stays on one side.
    """
    origin = positions[:, :2].mean(axis=0)
    centred = positions[:, :2] - origin
    anterior = find_principal_axes(centred)[:, 0]
    if ((centred @ anterior) ** 3).sum() > 0:
        anterior = -anterior
    return HeadAxes(origin, anterior, np.array([anterior[1], -anterior[0]]))


def to_head_axes(positions: Array, axes: HeadAxes) -> Array:
    """Convert (N, 3) positions to ventral, anterior and z."""
    plane = (positions[:, :2] - axes.origin) @ np.column_stack([axes.ventral, axes.anterior])
    return np.column_stack([plane, positions[:, 2]])
