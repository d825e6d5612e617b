"""Averages over labelled rows."""

import numpy as np

from cender.core.types import Array


def group_means(values: Array, groups: Array, weights: Array | None = None) -> Array:
    """The mean of the (N, D) rows in each group; groups are numbered from 0 without gaps."""
    weights = np.ones(len(groups)) if weights is None else weights
    totals = np.column_stack([np.bincount(groups, column * weights) for column in values.T])
    return totals / np.bincount(groups, weights)[:, None]
