"""The last step for each volume: which neuron gets which id, and how sure that is."""

import numpy as np
from scipy.spatial import KDTree

from cender.core.types import UNKNOWN, Array
from cender.geometry.assignment import match_by_gain, match_probabilities
from cender.identity.assignment import Identities
from cender.identity.census import ABSENT, DEPTH_COUNTS_LESS, Census
from cender.identity.matching import Match, anchoring
from cender.identity.shape import log_density, squared_distances
from cender.identity.targets import Targets

USUAL_COSINE = 0.8
LOG_CLUTTER = -8.0
LEAST_PROBABILITY = 0.01
SPLIT_RISK = 0.17


def _split_risk(match: Match, census: Census) -> Array:
    """The chance that a neuron and its nearest neighbour are parts of one nucleus.

    They may be if they touch and one comes and goes. The id could then belong to either.
    """
    places, found = match.positions * DEPTH_COUNTS_LESS, match.rows != ABSENT
    gaps, neighbours = (part[:, 1] for part in KDTree(places).query(places, 2))
    steadiness = np.zeros(len(places) + 1)
    steadiness[match.rows[found]] = census.steadiness[found]
    unsteady = np.interp(np.minimum(steadiness[:-1], steadiness[neighbours]), [0.85, 0.95], [1, 0])
    return SPLIT_RISK * unsteady * np.interp(gaps, [3, 4.5], [1, 0])


def decide(match: Match, drift: Array, census: Census, targets: Targets, ids: Array) -> Identities:
    """Give out `ids`, one for each identity, so that as many as possible are likely to be right.

    `drift` is how far from its expected place each identity is likely to be at this time.
    """
    covariances = targets.noise + match.doubt
    centres = match.expected + targets.offsets + drift
    place = log_density(squared_distances(match.positions, centres, covariances), covariances)
    likeness = targets.network_weight * (match.embeddings @ targets.vectors.T - USUAL_COSINE)
    odds = targets.tempering * (place + likeness - LOG_CLUTTER) + targets.prior
    trust = match.trust(census) * (1 - _split_risk(match, census))

    # The user's identities choose first, and the others share the neurons that are left.
    result, labelled = Identities.given(match.ids), census.ids != UNKNOWN
    for choosing, handicap in ((labelled, targets.handicap), (~labelled & (ids != UNKNOWN), 0)):
        if choosing.any():
            taken = anchoring(result.ids, census)
            probability = match_probabilities(odds - handicap + taken, rounds=12)
            gain = (probability - LEAST_PROBABILITY) * (taken == 0) * choosing
            rows, columns = match_by_gain(gain)
            result.ids[rows] = ids[columns]
            result.confidence[rows] = probability[rows, columns] * trust[rows]
    return result
