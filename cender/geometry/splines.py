"""Thin-plate splines from several references at once, with any points left out."""

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist

from cender.core.types import Array


def bending_matrix(points: Array, smoothing: float) -> Array:
    """(N, N) B such that trace(Yᵀ B Y) is the cost of the spline that takes `points` to Y.

    The kernel is that of three dimensions, -r. An affine map costs nothing.
    """
    free = null_space(np.column_stack([np.ones(len(points)), points - points.mean(axis=0)]).T)
    kernel = smoothing * np.eye(len(points)) - cdist(points, points)
    return free @ np.linalg.solve(free.T @ kernel @ free, free.T)


def predicted_from_others(bending: Array, targets: Array, known: Array) -> Array:
    """(R, N, 3): where each of (R, N, N) splines puts each point, fitted to the other `known` ones.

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
