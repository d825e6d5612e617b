"""Matching a head to an atlas: the probability of each name, and the confidence in the fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from cender.core.types import Array
from cender.geometry.affine import apply_affine, fit_similarity
from cender.geometry.assignment import match_probabilities
from cender.geometry.midline import straighten_in_any_plane
from cender.naming.atlas import Atlas
from cender.naming.heads import MIRROR
from cender.naming.poses import (
    OUTLIER_LOG_DENSITY,
    Pose,
    PoseSearch,
    average_by_cell,
    force_given,
    score_match,
    select_distinct,
)
from cender.naming.variation import CellDistributions, robust_weights

ROUNDS = 5
# Errors of neighbours are not independent, which would make the plain odds too sure.
TEMPERING, TEMPERING_WITHOUT_COLOURS, MATCH_BONUS = 0.75, 0.95, 3.0
SHARE_POWER = 1.5
COMPARED_POSES = 3
# By chance, the best pose of a shapeless cloud leads the next by up to about this log likelihood.
# Each pair is a constant and an amount for each nucleus.
CHANCE_LEAD, LEAD_SPREAD = (6.0, 0.25), (3.0, 0.04)
CHANCE_FIT, FIT_SPREAD = 2.6, 0.25  # likewise for `position_fit`
WHOLE_HEAD_CONFIDENCE = 0.95
# Where both name, the weights of the atlas's and the matcher's log odds, with colours and without.
WEIGHTS, WEIGHTS_WITHOUT_COLOURS, JOINED_BONUS = (0.2, 0.45), (0.15, 0.55), 2.0


class MatcherScores(NamedTuple):
    log_odds: Array  # (N, K) of each cell against none
    mirror_lead: float  # log odds that the head is a mirror image


# Takes positions from `to_symmetric_frame`, and any normalised colours.
Matcher = Callable[[Array, Array | None], MatcherScores]


@dataclass(frozen=True)
class AtlasMatch:
    probabilities: Array  # (N, K)
    log_odds: Array  # (N, K)
    score: float
    position_fit: float  # the mean log odds that a nucleus gets from its position
    mirror_lead: float = 0.0  # the matcher's, if one was consulted

    def agrees_with(self, other: "AtlasMatch") -> bool:
        shared = np.minimum(self.probabilities, other.probabilities).sum()
        return bool(shared > 0.4 * self.probabilities.sum())


def score_colours(expected: CellDistributions, colours: Array) -> tuple[Array, Array]:
    """Return (N, K) log odds, and weights for fitting. Both are 0 where a colour is missing."""
    read = np.isfinite(colours).all(axis=1, keepdims=True)
    squares = expected.squared_distances(np.nan_to_num(colours))
    return read * expected.log_density(squares), read * robust_weights(squares)


def to_symmetric_frame(atlas: Atlas, positions: Array, pairs: Array) -> Array:
    """Lay the nuclei over a symmetric atlas, so that their pose does not hint at a handedness."""
    cells = atlas.positions.mean
    means, weights = average_by_cell(pairs, positions)
    symmetric = (cells + cells[atlas.twins] * MIRROR) / 2
    return apply_affine(fit_similarity(means, symmetric, weights), positions)


def match_to_atlas(atlas: Atlas, pose: Pose, colours: Array | None, given: Array) -> AtlasMatch:
    """Alternately predict each cell from the others, and match. `colours` must be normalised."""
    positions, position_weights = pose.positions, pose.shares
    colour_weights, by_colour = pose.shares, np.zeros(pose.shares.shape)
    if colours is not None:
        colour_weights = colour_weights * np.isfinite(colours).all(axis=1, keepdims=True)
    tempering = TEMPERING_WITHOUT_COLOURS if colours is None else TEMPERING
    for _ in range(ROUNDS):
        means, weights = average_by_cell(position_weights, positions)
        move = fit_similarity(means, atlas.positions.mean, weights)
        positions = apply_affine(move, positions)
        expected = atlas.positions.predict_from_others(apply_affine(move, means), weights)
        squares = expected.squared_distances(positions)
        by_position = expected.log_density(squares) - OUTLIER_LOG_DENSITY
        if atlas.colours and colours is not None:
            seen = average_by_cell(colour_weights, np.nan_to_num(colours))
            predicted = atlas.colours.predict_from_others(*seen)
            by_colour, colour_weights = score_colours(predicted, colours)
        log_odds = force_given(by_position + by_colour + SHARE_POWER * np.log(atlas.shares), given)
        probabilities = match_probabilities(tempering * log_odds + MATCH_BONUS, rounds=30)
        # Squared, so that uncertain pairs count little in the next prediction.
        position_weights = probabilities**2 * robust_weights(squares)
        colour_weights = probabilities**2 * colour_weights
    fit = float((probabilities * by_position).sum() / len(positions))
    return AtlasMatch(probabilities, log_odds, score_match(log_odds, positions), fit)


@dataclass(frozen=True)
class HeadFit:
    match: AtlasMatch
    pose: Pose
    confidence: float  # that the cloud is such a head, and lies this way


class HeadFitter:
    """`colours` must be normalised. `given` has each nucleus's row in the atlas, or -1."""

    def __init__(self, atlas: Atlas, colours: Array | None, given: Array) -> None:
        self._atlas, self._colours, self._given = atlas, colours, given
        hints = np.tile(np.log(atlas.shares), (len(given), 1))
        if atlas.colours and colours is not None:
            hints += score_colours(atlas.colours.prior(), colours)[0]
        self._search = PoseSearch(atlas, hints, given)

    def _match(self, pose: Pose) -> AtlasMatch:
        return match_to_atlas(self._atlas, pose, self._colours, self._given)

    def _choose_best(self, poses: list[Pose]) -> HeadFit:
        tried = [(self._match(pose), pose) for pose in select_distinct(poses, COMPARED_POSES)]
        (best, pose), *others = sorted(tried, key=lambda pair: -pair[0].score)
        rivals = [match.score for match, _ in others if not best.agrees_with(match)]
        lead, count = best.score - max(rivals, default=-np.inf), (1, len(self._given))
        by_lead = expit((lead - np.dot(CHANCE_LEAD, count)) / np.dot(LEAD_SPREAD, count))
        by_fit = expit((best.position_fit - CHANCE_FIT) / FIT_SPREAD)
        return HeadFit(best, pose, float(by_lead * by_fit))

    def fit(self, positions: Array) -> HeadFit:
        """Fit the positions as a whole head and, if that is not convincing, as part of one too."""
        straight = straighten_in_any_plane(positions)
        poses = self._search.find_poses(straight)
        fit = self._choose_best(poses)
        if fit.confidence < WHOLE_HEAD_CONFIDENCE:
            return self._choose_best(poses + self._search.find_poses(straight, partial=True))
        return fit

    def consult(self, matcher: Matcher | None, fit: HeadFit) -> AtlasMatch:
        """Return the fit's match, with the atlas's odds and any matcher's joined."""
        if matcher is None:
            return fit.match
        positions = to_symmetric_frame(self._atlas, fit.pose.positions, fit.match.probabilities)
        learned, lead = matcher(positions, self._colours)
        by_atlas, by_matcher = WEIGHTS_WITHOUT_COLOURS if self._colours is None else WEIGHTS
        log_odds = force_given(by_atlas * fit.match.log_odds + by_matcher * learned, self._given)
        probabilities = match_probabilities(log_odds + JOINED_BONUS, rounds=30)
        return replace(fit.match, probabilities=probabilities, log_odds=log_odds, mirror_lead=lead)
