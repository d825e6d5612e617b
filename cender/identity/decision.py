"""The last step for each volume: which neuron gets which id, and how sure that is."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cender.core.types import UNKNOWN, Array
from cender.geometry.assignment import match_by_gain, match_probabilities
from cender.identity.assignment import Identities
from cender.identity.census import ABSENT, Census, columns_of, unit_rows
from cender.identity.matching import Match, anchoring, presence_odds
from cender.identity.shape import log_density, squared_distances

NOISE = np.diag([0.5, 0.5, 1.0]) ** 2
FARTHEST_LABEL = 6.0  # µm from its identity; one farther off counts as this far
LABELS_TO_MOVE, LABELS_TO_RESHAPE = 2.0, 10.0  # the labels that it takes to outweigh the census
NETWORK_WEIGHTS = (8.0, 24.0)  # of a cosine, with no labels of the identity and with many
USUAL_COSINE = 0.8
LOG_CLUTTER = -12.0
# Position and embedding rest on the same evidence, so their odds are far too sure as they stand.
TEMPERING = (0.2, 0.4)  # for an identity that is seldom seen, and one that always is
UNLABELLED_PRIORITY = 0.01


@dataclass(frozen=True)
class Targets:
    """What each id is expected to look like.

    The census follows detections. Labels can sit a little apart from it, as where one nucleus is
    detected twice, so for a labelled identity they decide.
    """

    offsets: Array  # (M, 3) from where the census expects the identity
    noise: Array  # (M, 3, 3)
    vectors: Array  # (M, d)
    network_weight: Array  # (M,)
    priority: Array  # (M,) which identity chooses first where two want one neuron


def targets_of(census: Census, labelled: Sequence[tuple[Match, Array]]) -> Targets:
    """`labelled` pairs each labelled volume's ids with its match made without them."""
    counts, sums = np.zeros(len(census)), np.zeros((len(census), 3))
    squares, vectors = np.zeros((len(census), 3, 3)), LABELS_TO_MOVE * census.vectors
    for match, ids in labelled:
        columns = columns_of(ids, census.ids)
        rows = np.flatnonzero(columns != ABSENT)
        columns = columns[rows]
        errors = match.positions[rows] - match.expected[columns]
        errors = errors.clip(-FARTHEST_LABEL, FARTHEST_LABEL)
        counts[columns] += 1
        sums[columns] += errors
        squares[columns] += errors[:, :, None] * errors[:, None]
        vectors[columns] += match.embeddings[rows]
    offsets = sums / (counts + LABELS_TO_MOVE)[:, None]
    scatter = squares - offsets[:, :, None] * sums[:, None]
    noise = (scatter + LABELS_TO_RESHAPE * NOISE) / (counts + LABELS_TO_RESHAPE)[:, None, None]
    network_weight = np.interp(counts, [0, 20], NETWORK_WEIGHTS)
    # A neuron that is always seen is seldom the one that is missing.
    priority = census.shape.presence**3
    if counts.any():
        priority = np.where(census.ids == UNKNOWN, UNLABELLED_PRIORITY * priority, 1)
    return Targets(offsets, noise, unit_rows(vectors), network_weight, priority)


def decide(match: Match, drift: Array, census: Census, targets: Targets, ids: Array) -> Identities:
    """Give out `ids`, one for each identity.

    `drift` is how far from its expected place each identity is likely to be at this time.
    """
    covariances = targets.noise + match.doubt
    centres = match.expected + targets.offsets + drift
    place = log_density(squared_distances(match.positions, centres, covariances), covariances)
    likeness = targets.network_weight * (match.embeddings @ targets.vectors.T - USUAL_COSINE)
    anchors = anchoring(match.ids, census)
    gain = place + likeness - LOG_CLUTTER + anchors
    tempering = np.interp(census.shape.presence**3, [0, 1], TEMPERING)
    odds = tempering * gain + presence_odds(census) / 2
    confidence = match_probabilities(odds, rounds=12) * match.trust(census)
    rows, columns = match_by_gain(gain * targets.priority * (anchors == 0))
    wanted = ids[columns] != UNKNOWN
    rows, columns = rows[wanted], columns[wanted]

    result = Identities.given(match.ids)
    result.ids[rows], result.confidence[rows] = ids[columns], confidence[rows, columns]
    return result
