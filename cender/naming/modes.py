"""Ways in which any animal may differ from an atlas, before any has been seen."""

import numpy as np
from scipy.spatial.distance import cdist

from cender.core.types import Array


def leading(covariance: Array, count: int) -> Array:
    """Columns whose outer products add up to the largest part of the covariance."""
    variances, directions = np.linalg.eigh(covariance)
    return directions[:, ::-1][:, :count] * np.sqrt(variances[::-1][:count].clip(0))


def _for_each_axis(covariance: Array, count: int) -> Array:
    return np.kron(leading(covariance, count), np.eye(3)).reshape(len(covariance), 3, -1)


def _bumps(points: Array, height: float, width: float) -> Array:
    return height**2 * np.exp(-cdist(points, points, "sqeuclidean") / (2 * width**2))


def _standardised(values: Array) -> Array:
    return (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-6)


def deformations(positions: Array) -> Array:
    """(K, 3, R) µm: shift, stretch and shear; bend, taper and twist; wide and narrow bulges."""
    unit = _standardised(positions)
    along = unit[:, :1]
    trends = np.hstack(
        [np.full_like(along, 2), 1.5 * unit, along**2 - 1, 0.7 * along * unit[:, 1:]]
    )
    bulges = _bumps(positions, 1.4, 20) + _bumps(positions, 0.85, 8)
    return _for_each_axis(trends @ trends.T + bulges, 50)


def colour_casts(colours: Array, positions: Array) -> Array:
    """(K, 3, R): offset, gain and bleed-through; a bent response; uneven light."""
    unit = _standardised(colours)
    trends = np.hstack(
        [np.full((len(unit), 1), 0.08), 0.04 * unit, 0.03 * _standardised(positions)]
    )
    curves = _bumps(unit, 0.04, 1) + _bumps(positions, 0.03, 15)
    return _for_each_axis(trends @ trends.T + curves, 25)
