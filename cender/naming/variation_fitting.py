"""Learning a `Variation` from aligned animals, each of which lacks some cells."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cender.core.types import Array
from cender.naming.modes import leading
from cender.naming.variation import Expected, Variation, trust

ROUNDS, MOST_MODES = 4, 150
# In animals: how much the noise of all cells counts in one cell's, and a twin's mean in its own.
POOLED_WORTH, TWIN_WORTH = 15, 3
USUAL_WORTH = 100  # cells, by which the usual noise counts against that of all cells
FITTED_AWAY = 1.15  # residuals of a fit are smaller than errors of a prediction
OWN_SHARE = 0.5  # of a single cell's deviation, the part that may recur with the animal's others


@dataclass(frozen=True)
class Prior:
    modes: Callable[[Array], Array]  # of the (K, 3) means
    kept: float  # their size, beside the modes that are learned
    noise: float  # the usual standard deviation of one cell
    reflection: Array  # (3,) what becomes of the values on the other side of the body


def _mean(values: Array, weights: Array) -> Array:
    return np.einsum("ak,aki->ki", weights, values) / weights.sum(axis=0)[:, None]


def _noise(residuals: Array, weights: Array, twins: Array, prior: Prior) -> Array:
    sums = FITTED_AWAY * np.einsum("ak,aki,akj->kij", weights, residuals, residuals)
    counts, paired = (weights > 0).sum(axis=0) - 1.0, twins != np.arange(len(twins))
    usual = USUAL_WORTH * prior.noise**2 * np.eye(3)
    pooled = (sums.sum(axis=0) + usual) / (counts.sum() + USUAL_WORTH)
    sums = sums + paired[:, None, None] * sums[twins] * np.outer(prior.reflection, prior.reflection)
    counts = counts + paired * counts[twins]
    return (sums + POOLED_WORTH * pooled) / (counts + POOLED_WORTH)[:, None, None]


def fitted_variation(values: Array, twins: Array, prior: Prior) -> Variation:
    """From (A, K, 3) values, NaN where an animal lacks a cell. Each cell's `twins` row is its own
    or that of its mirror image, whose animals then count for it too."""
    seen, values = np.isfinite(values.sum(axis=2)), np.nan_to_num(values)
    (animals, cells), weights = seen.shape, seen.astype(float)
    mean, noise = _mean(values, weights), np.tile(prior.noise**2 * np.eye(3), (cells, 1, 1))
    for _ in range(ROUNDS):
        general = Variation(mean, prior.modes(mean), noise)
        smooth = np.stack(list(map(general.fitted, values, weights)))
        offset = _mean(values - smooth, weights)
        mean, residuals = smooth.mean(axis=0) + offset, (values - smooth - offset) * seen[..., None]
        weights = seen * trust(Expected(0 * mean, noise).own_squares(residuals))
        noise = _noise(residuals, weights, twins, prior)

    # Each animal's way of differing is a mode. That holds what its lab's strain and optics do, too.
    coverage = np.sqrt(weights / (seen.mean(axis=0) + 0.3))[..., None]
    learned = smooth - smooth.mean(axis=0) + OWN_SHARE * coverage * residuals
    paired = twins != np.arange(cells)
    if paired.any():
        learned = np.concatenate([learned, learned[:, twins] * prior.reflection])
        pull = paired * TWIN_WORTH / (2 * TWIN_WORTH + weights.sum(axis=0))
        mean = mean + pull[:, None] * (mean[twins] * prior.reflection - mean)
    kept = prior.kept + (1 - prior.kept) / animals
    modes = np.dstack([kept * general.modes, learned.transpose(1, 2, 0) / np.sqrt(len(learned))])
    flat = modes.reshape(3 * cells, -1)
    return Variation(mean, leading(flat @ flat.T, MOST_MODES).reshape(cells, 3, -1), noise)
