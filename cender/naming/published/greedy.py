"""The paper's assignment ("Algorithm testing framework")."""

import numpy as np

from cender.core.types import UNKNOWN, Array


def greedy_rows(costs: Array) -> Array:
    """For (N, K) costs, each point's atlas row or -1: the cheapest free pair first, if finite."""
    left, rows = costs.astype(float), np.full(len(costs), UNKNOWN)
    for _ in range(min(costs.shape)):
        point, row = np.unravel_index(left.argmin(), left.shape)
        if np.isinf(left[point, row]):
            break
        rows[point] = row
        left[point, :] = left[:, row] = np.inf
    return rows
