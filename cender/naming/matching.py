"""From a pose to the probability of each name for each nucleus."""

from dataclasses import dataclass

import numpy as np

from cender.core.types import Array
from cender.geometry.affine import applied, similarity
from cender.geometry.assignment import match_probabilities
from cender.naming.atlas import Atlas
from cender.naming.evidence import STRAY, cell_means, support, with_given
from cender.naming.poses import Pose
from cender.naming.variation import Expected, trust

ROUNDS = 5
# Errors of neighbours are not independent, which would make the plain odds too sure.
TEMPERING, TEMPERING_WITHOUT_COLOURS, MATCH_BONUS = 0.75, 0.95, 3.0
SHARE_POWER = 1.5


@dataclass(frozen=True)
class Match:
    probabilities: Array  # (N, K)
    log_odds: Array  # (N, K)
    support: float
    position_fit: float  # the mean log odds that a nucleus gets from its position

    def agrees_with(self, other: "Match") -> bool:
        shared = np.minimum(self.probabilities, other.probabilities).sum()
        return bool(shared > 0.4 * self.probabilities.sum())


def colour_odds(expected: Expected, colours: Array) -> tuple[Array, Array]:
    """(N, K) log odds, and weights for fitting. Both are 0 where a nucleus has no colour."""
    read = np.isfinite(colours).all(axis=1, keepdims=True)
    squares = expected.squares(np.nan_to_num(colours))
    return read * expected.log_density(squares), read * trust(squares)


def matched(atlas: Atlas, pose: Pose, colours: Array | None, given: Array) -> Match:
    """Takes turns to predict each cell from the others, and to match. `colours` are levels."""
    positions, position_weights = pose.positions, pose.shares
    colour_weights, by_colour = pose.shares, np.zeros(pose.shares.shape)
    if colours is not None:
        colour_weights = colour_weights * np.isfinite(colours).all(axis=1, keepdims=True)
    tempering = TEMPERING_WITHOUT_COLOURS if colours is None else TEMPERING
    for _ in range(ROUNDS):
        means, weights = cell_means(position_weights, positions)
        move = similarity(means, atlas.positions.mean, weights)
        positions = applied(move, positions)
        expected = atlas.positions.from_others(applied(move, means), weights)
        squares = expected.squares(positions)
        by_position = expected.log_density(squares) - STRAY
        if atlas.colours and colours is not None:
            seen = cell_means(colour_weights, np.nan_to_num(colours))
            by_colour, colour_weights = colour_odds(atlas.colours.from_others(*seen), colours)
        log_odds = with_given(by_position + by_colour + SHARE_POWER * np.log(atlas.shares), given)
        probabilities = match_probabilities(tempering * log_odds + MATCH_BONUS, rounds=30)
        # Squared, so that the doubtful pairs have little say in the next prediction.
        position_weights = probabilities**2 * trust(squares)
        colour_weights = probabilities**2 * colour_weights
    fit = float((probabilities * by_position).sum() / len(positions))
    return Match(probabilities, log_odds, support(log_odds, positions), fit)
