"""Small closed-form fits: group means, a parabola's peak, and thin-plate splines."""

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist

from cender.core.types import Array


def group_means(values: Array, groups: Array, weights: Array | None = None) -> Array:
    """Average the (N, D) rows in each group. Groups are numbered from 0 without gaps."""
    weights = np.ones(len(groups)) if weights is None else weights
    totals = np.column_stack([np.bincount(groups, column * weights) for column in values.T])
    return totals / np.bincount(groups, weights)[:, None]


def quick_median(values: Array) -> Array:
    """The median along the last axis. NumPy sorts several times as fast as it finds a median."""
    ordered, count = np.sort(values), values.shape[-1]
    return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2


def interpolate_peak(before: Array, at: Array, after: Array) -> Array:
    """Return how far from a highest sample, in steps, the parabola through three samples peaks."""
    return (after - before) / (2 * (2 * at - before - after)).clip(1e-30)


def bending_matrix(points: Array, smoothing: float) -> Array:
    """Return B such that trace(Yᵀ B Y) is the cost of the spline that takes `points` to Y.

    The kernel is that of three dimensions, -r. An affine map costs nothing.
    """
    free = null_space(np.column_stack([np.ones(len(points)), points - points.mean(axis=0)]).T)
    kernel = smoothing * np.eye(len(points)) - cdist(points, points)
    return free @ np.linalg.solve(free.T @ kernel @ free, free.T)


def predict_from_others(bending: Array, targets: Array, known: Array) -> Array:
    """Predict each point from the other `known` ones by (R, N, N) splines, as (R, N, 3).

    `targets` is (N, 3), and counts where `known`. No spline is refitted: the best place for a
    point that is left out is the one that costs least.
    """
    missing, centre = np.flatnonzero(~known), targets[known].mean(axis=0)
    placed = np.where(known[:, None], targets - centre, 0)
    forces, coupling = bending @ placed, bending[:, :, missing]
    # The ridge settles directions that the known points do not span.
    compliance = np.linalg.inv(coupling[:, missing] + 1e-9 * np.eye(len(missing)))
    filled = -compliance @ forces[:, missing]
    stiffness = np.einsum("rnn->rn", bending) - (coupling @ compliance * coupling).sum(axis=2)
    predicted = placed - (forces + coupling @ filled) / np.maximum(stiffness, 1e-9)[..., None]
    predicted[:, missing] = filled
    return predicted + centre
