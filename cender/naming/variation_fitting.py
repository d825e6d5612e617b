"""Learning a `Variation` from aligned animals, each of which lacks some cells."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from cender.core.types import Array
from cender.naming.variation import CellDistributions, Variation, robust_weights

ROUNDS, MAX_MODES = 4, 150
POOLED_WEIGHT = 15  # animals' worth, of the noise of all cells in one cell's noise
TWIN_WEIGHT = 3  # animals' worth, of a twin's mean in a cell's mean
PRIOR_WEIGHT = 100  # cells' worth, of the prior's noise in the noise of all cells
RESIDUAL_INFLATION = 1.15  # residuals of a fit are smaller than errors of a prediction
RESIDUAL_SHARE = 0.5  # the part of one cell's deviation that may recur with its animal's others


def leading_modes(covariance: Array, count: int) -> Array:
    """Return `count` columns whose outer products add up to most of the covariance."""
    variances, directions = np.linalg.eigh(covariance)
    return directions[:, ::-1][:, :count] * np.sqrt(variances[::-1][:count].clip(0))


def _modes_for_each_axis(covariance: Array, count: int) -> Array:
    return np.kron(leading_modes(covariance, count), np.eye(3)).reshape(len(covariance), 3, -1)


def _gaussian_kernel(points: Array, height: float, width: float) -> Array:
    return height**2 * np.exp(-cdist(points, points, "sqeuclidean") / (2 * width**2))


def _standardise(values: Array) -> Array:
    return (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-6)


def deformation_modes(positions: Array) -> Array:
    """Return (K, 3, R) modes in µm: shift, stretch, shear, bend, taper, twist and bulges."""
    unit = _standardise(positions)
    along = unit[:, :1]
    bend, taper = along**2 - 1, 0.7 * along * unit[:, 1:]
    trends = np.hstack([np.full_like(along, 2), 1.5 * unit, bend, taper])
    bulges = _gaussian_kernel(positions, 1.4, 20) + _gaussian_kernel(positions, 0.85, 8)
    return _modes_for_each_axis(trends @ trends.T + bulges, 50)


def colour_modes(colours: Array, positions: Array) -> Array:
    """Return (K, 3, R) modes: offset, gain, bleed-through, a bent response and uneven light."""
    unit = _standardise(colours)
    trends = np.hstack([np.full((len(unit), 1), 0.08), 0.04 * unit, 0.03 * _standardise(positions)])
    curves = _gaussian_kernel(unit, 0.04, 1) + _gaussian_kernel(positions, 0.03, 15)
    return _modes_for_each_axis(trends @ trends.T + curves, 25)


@dataclass(frozen=True)
class Prior:
    modes: Callable[[Array], Array]  # gives the modes of any animal, from the (K, 3) means
    mode_scale: float  # the size of those, beside the modes that are learned
    noise: float  # the typical standard deviation of one cell
    reflection: Array  # (3,) what becomes of the values on the other side of the body


def _weighted_mean(values: Array, weights: Array) -> Array:
    return np.einsum("ak,aki->ki", weights, values) / weights.sum(axis=0)[:, None]


def _estimate_noise(residuals: Array, weights: Array, twins: Array, prior: Prior) -> Array:
    sums = RESIDUAL_INFLATION * np.einsum("ak,aki,akj->kij", weights, residuals, residuals)
    counts, paired = (weights > 0).sum(axis=0) - 1.0, twins != np.arange(len(twins))
    typical = PRIOR_WEIGHT * prior.noise**2 * np.eye(3)
    pooled = (sums.sum(axis=0) + typical) / (counts.sum() + PRIOR_WEIGHT)
    sums = sums + paired[:, None, None] * sums[twins] * np.outer(prior.reflection, prior.reflection)
    counts = counts + paired * counts[twins]
    return (sums + POOLED_WEIGHT * pooled) / (counts + POOLED_WEIGHT)[:, None, None]


def fit_variation(values: Array, twins: Array, prior: Prior) -> Variation:
    """Fit (A, K, 3) values, NaN where an animal lacks a cell. `twins` has the row of each cell's
    mirror image, whose values then count for it too, or else the cell's own row."""
    seen, values = np.isfinite(values.sum(axis=2)), np.nan_to_num(values)
    (animals, cells), weights = seen.shape, seen.astype(float)
    mean = _weighted_mean(values, weights)
    noise = np.tile(prior.noise**2 * np.eye(3), (cells, 1, 1))
    for _ in range(ROUNDS):
        general = Variation(mean, prior.modes(mean), noise)
        smooth = np.stack(list(map(general.denoise, values, weights)))
        offset = _weighted_mean(values - smooth, weights)
        mean, residuals = smooth.mean(axis=0) + offset, (values - smooth - offset) * seen[..., None]
        weights = seen * robust_weights(
            CellDistributions(0 * mean, noise).paired_squares(residuals)
        )
        noise = _estimate_noise(residuals, weights, twins, prior)

    # Each animal's way of differing is a mode. That holds what its lab's strain and optics do, too.
    coverage = np.sqrt(weights / (seen.mean(axis=0) + 0.3))[..., None]
    learned = smooth - smooth.mean(axis=0) + RESIDUAL_SHARE * coverage * residuals
    paired = twins != np.arange(cells)
    if paired.any():
        learned = np.concatenate([learned, learned[:, twins] * prior.reflection])
        pull = paired * TWIN_WEIGHT / (2 * TWIN_WEIGHT + weights.sum(axis=0))
        mean = mean + pull[:, None] * (mean[twins] * prior.reflection - mean)
    scale = prior.mode_scale + (1 - prior.mode_scale) / animals
    modes = np.dstack([scale * general.modes, learned.transpose(1, 2, 0) / np.sqrt(len(learned))])
    flat = modes.reshape(3 * cells, -1)
    return Variation(mean, leading_modes(flat @ flat.T, MAX_MODES).reshape(cells, 3, -1), noise)
