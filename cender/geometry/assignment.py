"""One-to-one matching."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from cender.core.types import UNKNOWN, Array

NEGLIGIBLE_LOG_ODDS = -7.0


def match_by_gain(gain: Array) -> tuple[Array, Array]:
    """Return rows and columns of the matching with most total gain. A pair must gain above 0."""
    rows, columns = linear_sum_assignment(np.maximum(gain, 0), maximize=True)
    worthwhile = gain[rows, columns] > 0
    return rows[worthwhile], columns[worthwhile]


def match_ids(old: Array, new: Array) -> dict[int, int]:
    """Return the one-to-one change of ids under which most rows agree, ignoring UNKNOWN."""
    both = (old != UNKNOWN) & (new != UNKNOWN)
    olds, rows = np.unique(old[both], return_inverse=True)
    news, columns = np.unique(new[both], return_inverse=True)
    votes = np.zeros((len(olds), len(news)))
    np.add.at(votes, (rows, columns), 1)
    rows, columns = match_by_gain(votes)
    return dict(zip(olds[rows].tolist(), news[columns].tolist(), strict=True))


def match_most_within(first: Array, second: Array, radius: float) -> tuple[Array, Array]:
    """Match as many points within `radius` as possible; of such matchings, take the closest."""
    distance = cdist(first, second)
    pair_bonus = radius * (min(distance.shape) + 1)
    return match_by_gain(np.where(distance <= radius, pair_bonus - distance, 0))


def match_closest_within(first: Array, second: Array, radius: float) -> tuple[Array, Array]:
    """Match points nearer than `radius`. A close pair is not broken up to make two far ones."""
    return match_by_gain(radius - cdist(first, second))


def match_probabilities(log_odds: Array, rounds: int = 12) -> Array:
    """Return each pair's probability in a one-to-one matching, given its odds against no match.

    This is belief propagation (Williams and Lau 2014, doi:10.1109/TAES.2014.120568).
    """
    rows, columns = np.nonzero(log_odds > NEGLIGIBLE_LOG_ODDS)
    to_rows = odds = np.exp(np.minimum(log_odds[rows, columns], 25))
    for _ in range(rounds):
        to_columns = odds / ((1 + np.bincount(rows, to_rows))[rows] - to_rows)
        to_rows = odds / ((1 + np.bincount(columns, to_columns))[columns] - to_columns)
    probabilities = np.zeros(log_odds.shape)
    probabilities[rows, columns] = to_rows / (1 + np.bincount(rows, to_rows))[rows]
    return probabilities
