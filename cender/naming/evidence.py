"""What both the search and the final match weigh: log odds of nucleus N being cell K."""

import numpy as np

from cender.core.types import Array
from cender.geometry.assignment import match_by_gain

STRAY = -11.5  # log density, per µm³, of nuclei that are none of the atlas's cells
NEVER = -1e3


def with_given(log_odds: Array, given: Array) -> Array:
    """`given` has each nucleus's cell, or -1. Such a pair has no rival."""
    rows = np.flatnonzero(given >= 0)
    if not len(rows):
        return log_odds
    forced = log_odds.copy()
    forced[rows] = forced[:, given[rows]] = NEVER
    forced[rows, given[rows]] = log_odds[rows, given[rows]] + 30
    return forced


def support(log_odds: Array, positions: Array) -> float:
    """The log likelihood of the best match. Shrinking a cloud must not make it likelier."""
    gains = log_odds + 2
    rows, columns = match_by_gain(gains)
    return float(gains[rows, columns].sum() + 1.5 * len(positions) * np.log(positions.var(0).sum()))


def cell_means(weights: Array, values: Array) -> tuple[Array, Array]:
    """Each cell's (K, 3) mean of the nuclei's values under (N, K) weights, and its total weight."""
    totals = weights.sum(axis=0) + 1e-12
    return weights.T @ values / totals[:, None], totals
