"""Coherent point drift (Myronenko and Song 2010, doi:10.1109/TPAMI.2010.46).

An (M, 3) template, the centres of a Gaussian mixture, moves onto (N, 3) points. `clutter` is the
paper's w, which takes lengths to be of order 1. `affinity` (M, N) weights each pair, and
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
    affinity: Array | None,
) -> DriftFit:
    """Run expectation-maximization. `move` places the template, given the (M, N) posterior."""
    squares = cdist(template, points, "sqeuclidean")
    for _ in range(MAX_STEPS):
        posterior = np.exp(np.maximum(-squares / (2 * variance), -50))
        if affinity is not None:
            posterior *= affinity
        volume = (2 * np.pi * variance) ** 1.5
        uniform = volume * clutter / (1 - clutter) * len(template) / len(points)
        densities = posterior.sum(axis=0) + uniform
        posterior /= densities
        moved = move(posterior, variance)
        squares = cdist(moved, points, "sqeuclidean")
        explained = posterior.sum(axis=1).sum()
        previous, variance = variance, max((posterior * squares).sum() / (3 * explained), 1e-8)
        if abs(variance - previous) < TOLERANCE * previous:
            break
    return DriftFit(moved, variance, -np.log(densities / volume).sum())


def fit_rigid_drift(
    template: Array,
    points: Array,
    max_scale: float,
    clutter: float,
    variance: float,
    affinity: Array | None = None,
) -> DriftFit:
    """Fit a rotation, a shift and one scale, as in the paper's Fig. 2."""

    def move(posterior: Array, _: float) -> Array:
        return fit_rigid(template, points, posterior, max_scale)(template)

    return _run_em(template, points, move, clutter, variance, affinity)


def fit_deformable_drift(
    template: Array,
    points: Array,
    width: float,
    stiffness: float,
    clutter: float,
    variance: float,
    affinity: Array | None = None,
) -> DriftFit:
    """Fit a smooth displacement, as in the paper's Fig. 4. β is `width`, and λ is `stiffness`."""
    kernel = np.exp(-cdist(template, template, "sqeuclidean") / (2 * width**2))
    forces = np.zeros_like(template)

    def move(posterior: Array, variance: float) -> Array:
        totals = posterior.sum(axis=1, keepdims=True)
        system = totals * kernel + stiffness * variance * np.eye(len(template))
        forces[:] = np.linalg.solve(system, posterior @ points - totals * template)
        return template + kernel @ forces

    drift = _run_em(template, points, move, clutter, variance, affinity)
    penalty = stiffness / 2 * (forces * (drift.moved - template)).sum()
    return drift._replace(loss=drift.loss + penalty)


def register_by_drift(
    template: Array, points: Array, width: float = 2.0, stiffness: float = 2.0, clutter: float = 0.1
) -> Array:
    """Return the template deformed onto the points. Lengths may be in any unit."""
    centre, scale = points.mean(axis=0), np.sqrt(points.var(axis=0).sum()) or 1.0
    fixed, start = (points - centre) / scale, (template - template.mean(axis=0)) / scale
    variance = cdist(start, fixed, "sqeuclidean").mean() / 3 or 1.0
    drift = fit_deformable_drift(start, fixed, width, stiffness, clutter, variance)
    return drift.moved * scale + centre
