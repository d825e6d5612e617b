"""From the cells' votes to nuclei. A nucleus's votes add up to the chance that it is there."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from cender.core.types import Array
from cender.geometry.groups import group_means

AGREEMENT = 1.4  # µm within which votes are for one nucleus


@dataclass(frozen=True)
class Votes:
    positions: Array  # (V, 3) µm
    weights: Array  # (V,)
    sizes: Array  # (V, 2) width and depth of the nucleus, µm

    def __getitem__(self, rows: Array) -> "Votes":
        return Votes(self.positions[rows], self.weights[rows], self.sizes[rows])


def _leaders(votes: Votes) -> Array:
    """For each vote, the best supported vote that claims it: greedy, but many at a time."""
    count = len(votes.weights)
    first, second = KDTree(votes.positions).query_pairs(AGREEMENT, output_type="ndarray").T
    own = np.arange(count)
    first, second = np.r_[first, second, own], np.r_[second, first, own]
    squares = ((votes.positions[first] - votes.positions[second]) ** 2).sum(axis=1)
    backing = votes.weights[second] * np.exp(-2 * squares / AGREEMENT**2)
    leader = np.full(count, -1)
    while len(first):
        rank = np.bincount(first, backing, count).argsort(kind="stable").argsort()
        beaten = np.bincount(first, rank[second] > rank[first], count) > 0
        claims = np.flatnonzero(~beaten[first])
        claims = claims[np.argsort(-squares[claims], kind="stable")]
        leader[second[claims]] = first[claims]  # the nearest is written last
        free = (leader[first] < 0) & (leader[second] < 0)
        first, second, squares, backing = first[free], second[free], squares[free], backing[free]
    return leader


def tally(votes: Votes) -> Votes:
    """One vote for each group that agrees, with their summed weight."""
    if not len(votes.weights):
        return votes
    groups = np.unique(_leaders(votes), return_inverse=True)[1]
    means = group_means(np.hstack([votes.positions, votes.sizes]), groups, votes.weights)
    return Votes(means[:, :3], np.bincount(groups, votes.weights), means[:, 3:])
