"""Coherent point drift (Myronenko and Song 2010, doi:10.1109/TPAMI.2010.46).

An (M, 3) template, the centres of a Gaussian mixture, moves onto (N, 3) points. `clutter` is the
paper's w, which takes lengths to be of order 1. `likeness` (M, N) weights each pair, and
`variance` is the mixture's at the start.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from cender.core.types import Array
from cender.geometry.affine import fit_rigid

MAX_STEPS, TOLERANCE = 100, 1e-3  # of the relative change in variance


class DriftFit(NamedTuple):
    moved: Array
    variance: float
    loss: float  # minus the log likelihood, plus any penalty


def _run_em(
    template: Array,
    points: Array,
    move: Callable[[Array, float], Array],
    clutter: float,
    variance: float,
    likeness: Array | None,
) -> DriftFit:
    """Expectation-maximization; `move` places the template, given its shares of the points."""
    squares = cdist(template, points, "sqeuclidean")
    for _ in range(MAX_STEPS):
        shares = np.exp(np.maximum(-squares / (2 * variance), -50))
        if likeness is not None:
            shares *= likeness
        volume = (2 * np.pi * variance) ** 1.5
        uniform = volume * clutter / (1 - clutter) * len(template) / len(points)
        densities = shares.sum(axis=0) + uniform
        shares /= densities
        moved = move(shares, variance)
        squares = cdist(moved, points, "sqeuclidean")
        explained = shares.sum(axis=1).sum()
        earlier, variance = variance, max((shares * squares).sum() / (3 * explained), 1e-8)
        if abs(variance - earlier) < TOLERANCE * earlier:
            break
    return DriftFit(moved, variance, -np.log(densities / volume).sum())


def fit_rigid_drift(
    template: Array,
    points: Array,
    most_scale: float,
    clutter: float,
    variance: float,
    likeness: Array | None = None,
) -> DriftFit:
    """Rotation, shift and one scale: the paper's Fig. 2."""

    def move(shares: Array, _: float) -> Array:
        return fit_rigid(template, points, shares, most_scale)(template)

    return _run_em(template, points, move, clutter, variance, likeness)


def fit_deformable_drift(
    template: Array,
    points: Array,
    width: float,
    stiffness: float,
    clutter: float,
    variance: float,
    likeness: Array | None = None,
) -> DriftFit:
    """A smooth displacement: the paper's Fig. 4, with β as `width` and λ as `stiffness`."""
    kernel = np.exp(-cdist(template, template, "sqeuclidean") / (2 * width**2))
    forces = np.zeros_like(template)

    def move(shares: Array, variance: float) -> Array:
        totals = shares.sum(axis=1, keepdims=True)
        system = totals * kernel + stiffness * variance * np.eye(len(template))
        forces[:] = np.linalg.solve(system, shares @ points - totals * template)
        return template + kernel @ forces

    drift = _run_em(template, points, move, clutter, variance, likeness)
    penalty = stiffness / 2 * (forces * (drift.moved - template)).sum()
    return drift._replace(loss=drift.loss + penalty)


def register_by_drift(
    template: Array, points: Array, width: float = 2.0, stiffness: float = 2.0, clutter: float = 0.1
) -> Array:
    """The template after deformable drift from centre on centre, for lengths in any unit."""
    centre, scale = points.mean(axis=0), np.sqrt(points.var(axis=0).sum()) or 1.0
    fixed, start = (points - centre) / scale, (template - template.mean(axis=0)) / scale
    variance = cdist(start, fixed, "sqeuclidean").mean() / 3 or 1.0
    drift = fit_deformable_drift(start, fixed, width, stiffness, clutter, variance)
    return drift.moved * scale + centre
