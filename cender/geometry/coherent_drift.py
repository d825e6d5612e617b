"""Nonrigid coherent point drift (Myronenko and Song 2010, doi:10.1109/TPAMI.2010.46)."""

import numpy as np
from scipy.spatial.distance import cdist

from cender.core.types import Array

MOST_STEPS, TOLERANCE = 100, 1e-3  # of the relative change in variance


def drifted(
    template: Array, points: Array, width: float = 2.0, stiffness: float = 2.0, clutter: float = 0.1
) -> Array:
    """The (M, 3) template, moved onto the (N, 3) points. The options are the paper's β, λ and w."""
    centre, scale = points.mean(axis=0), np.sqrt(points.var(axis=0).sum())
    fixed, start = (points - centre) / scale, (template - template.mean(axis=0)) / scale
    kernel = np.exp(-cdist(start, start, "sqeuclidean") / (2 * width**2))
    moved, squares = start, cdist(start, fixed, "sqeuclidean")
    variance = squares.mean() / 3
    for _ in range(MOST_STEPS):
        shares = np.exp(np.maximum(-squares / (2 * variance), -50))
        uniform = (2 * np.pi * variance) ** 1.5 * clutter / (1 - clutter) * len(start) / len(fixed)
        shares /= shares.sum(axis=0) + uniform
        totals = shares.sum(axis=1, keepdims=True)
        system = totals * kernel + stiffness * variance * np.eye(len(start))
        moved = start + kernel @ np.linalg.solve(system, shares @ fixed - totals * start)
        squares = cdist(moved, fixed, "sqeuclidean")
        earlier, variance = variance, max((shares * squares).sum() / (3 * totals.sum()), 1e-8)
        if abs(variance - earlier) < TOLERANCE * earlier:
            break
    return moved * scale + centre
