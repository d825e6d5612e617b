"""One-to-one matching."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from cender.core.types import UNKNOWN, Array

NEGLIGIBLE_LOG_ODDS = -7.0


def match_by_gain(gain: Array) -> tuple[Array, Array]:
    """Rows and columns of the matching with the largest total gain; a pair must gain above 0."""
    rows, columns = linear_sum_assignment(np.maximum(gain, 0), maximize=True)
    worthwhile = gain[rows, columns] > 0
    return rows[worthwhile], columns[worthwhile]


def match_ids(old: Array, new: Array) -> dict[int, int]:
    """The one-to-one change of ids under which most rows agree. Rows with UNKNOWN have no vote."""
    both = (old != UNKNOWN) & (new != UNKNOWN)
    (olds, rows), (news, columns) = (np.unique(it[both], return_inverse=True) for it in (old, new))
    votes = np.zeros((len(olds), len(news)))
    np.add.at(votes, (rows, columns), 1)
    rows, columns = match_by_gain(votes)
    return dict(zip(olds[rows].tolist(), news[columns].tolist(), strict=True))


def match_most_within(first: Array, second: Array, radius: float) -> tuple[Array, Array]:
    """As many pairs of points within `radius` as there can be; of those matchings, the closest."""
    distance = cdist(first, second)
    pair_bonus = radius * (min(distance.shape) + 1)
    return match_by_gain(np.where(distance <= radius, pair_bonus - distance, 0))


def match_closest_within(first: Array, second: Array, radius: float) -> tuple[Array, Array]:
    """Pairs of points nearer than `radius`. A close pair is not broken up to make two far ones."""
    return match_by_gain(radius - cdist(first, second))


def match_probabilities(log_odds: Array, rounds: int = 12) -> Array:
    """The probability of each pair in a one-to-one matching, given its odds against no match.

    By belief propagation (Williams and Lau 2014, doi:10.1109/TAES.2014.120568).
    """
    rows, columns = np.nonzero(log_odds > NEGLIGIBLE_LOG_ODDS)
    offered = odds = np.exp(np.minimum(log_odds[rows, columns], 25))
    for _ in range(rounds):
        asked = odds / ((1 + np.bincount(rows, offered))[rows] - offered)
        offered = odds / ((1 + np.bincount(columns, asked))[columns] - asked)
    probabilities = np.zeros(log_odds.shape)
    probabilities[rows, columns] = offered / (1 + np.bincount(rows, offered))[rows]
    return probabilities
