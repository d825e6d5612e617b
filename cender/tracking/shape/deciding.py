"""The last step for each volume: which neuron gets which id, and how sure that is."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.special import logit

from cender.core.types import UNKNOWN, Array
from cender.geometry.assignment import match_by_gain, match_probabilities
from cender.tracking.base import Identities
from cender.tracking.shape.gaussian import log_density, squared_distances
from cender.tracking.shape.identities import (
    ABSENT,
    AXIS_WEIGHTS,
    IdentityModel,
    find_columns,
    normalise_rows,
)
from cender.tracking.shape.matching import VolumeMatch, fixed_id_odds

NOISE = np.diag([0.5, 0.5, 1.0]) ** 2
MAX_LABEL_OFFSET = 6.0  # µm from its identity; one farther off counts as this far
LABELS_TO_MOVE, LABELS_TO_RESHAPE = 2.0, 10.0  # the labels that it takes to outweigh the census
NETWORK_WEIGHTS = (6.0, 12.0)  # of a cosine, with no labels of the identity and with many
# Position and embedding rest on the same evidence, so their odds are too sure as they stand.
TEMPERING = (0.2, 0.5)  # for an identity that comes and goes, and for a steady one
LABELLED_TEMPERING = 0.65
STEADINESS_POWER = 8
DUPLICATE_PENALTY, DUPLICATE_SHARE = 10.0, 0.02
DRIFT_WINDOW = 2  # volumes on each side
MAX_DRIFT = 3.0  # µm that a neighbouring volume can pull, however wrong it is
TYPICAL_COSINE = 0.8
LOG_CLUTTER = -8.0
MIN_PROBABILITY = 0.01
SPLIT_RISK = 0.17


@dataclass(frozen=True)
class IdPriors:
    """The census follows detections. Labels can sit a little apart from it, as where one nucleus
    is detected twice, so for a labelled identity they decide.
    """

    offsets: Array  # (M, 3) from where the census expects the identity
    noise: Array  # (M, 3, 3)
    vectors: Array  # (M, d)
    network_weight: Array  # (M,)
    tempering: Array  # (M,)
    prior: Array  # (M,) log odds that a volume has it
    penalty: Array  # (M,) log odds that it loses where it competes with a labelled identity


def _duplicate_chances(
    census: IdentityModel, labelled: Sequence[tuple[VolumeMatch, Array]]
) -> Array:
    """From 0 to 1, whether an unlabelled identity is only a second detection of a labelled one.

    It shows when the label now and then sits on its neuron.
    """
    unnamed = census.ids == UNKNOWN
    carried = np.zeros(len(census))
    for match, ids in labelled:
        carried += unnamed & (match.rows != ABSENT) & (ids[match.rows] != UNKNOWN)
    usual = carried.sum() / max(len(labelled) * unnamed.sum(), 1)
    return unnamed * ((carried + 10 * usual) / (len(labelled) + 10) / DUPLICATE_SHARE).clip(max=1)


def estimate_priors(
    census: IdentityModel, labelled: Sequence[tuple[VolumeMatch, Array]]
) -> IdPriors:
    """`labelled` pairs each labelled volume's match, made without its ids, with those ids."""
    counts, sums = np.zeros(len(census)), np.zeros((len(census), 3))
    squares, vectors = np.zeros((len(census), 3, 3)), LABELS_TO_MOVE * census.lone_vectors
    for match, ids in labelled:
        columns = find_columns(ids, census.ids)
        rows = np.flatnonzero(columns != ABSENT)
        columns = columns[rows]
        errors = match.positions[rows] - (match.expected + census.lone_offsets)[columns]
        errors = errors.clip(-MAX_LABEL_OFFSET, MAX_LABEL_OFFSET)
        counts[columns] += 1
        sums[columns] += errors
        squares[columns] += errors[:, :, None] * errors[:, None]
        vectors[columns] += match.embeddings[rows]
    offsets = sums / (counts + LABELS_TO_MOVE)[:, None]
    scatter = squares - offsets[:, :, None] * sums[:, None]
    noise = (scatter + LABELS_TO_RESHAPE * NOISE) / (counts + LABELS_TO_RESHAPE)[:, None, None]

    # An id that people seldom gave is seldom the answer, unless they gave few ids to any volume.
    presence = census.shape.presence
    if counts.any():
        full = np.median(counts[counts > 0] / presence[counts > 0])
        given = (counts + LABELS_TO_MOVE * presence) / (full + LABELS_TO_MOVE)
        presence = np.where(counts > 0, given, presence)
    tempering = np.interp(census.steadiness**STEADINESS_POWER, [0, 1], TEMPERING)
    return IdPriors(
        census.lone_offsets + offsets,
        noise,
        normalise_rows(vectors),
        np.interp(counts, [0, 20], NETWORK_WEIGHTS),
        np.where(counts > 0, LABELLED_TEMPERING, tempering),
        logit(presence.clip(0.02, 0.98)),
        DUPLICATE_PENALTY * _duplicate_chances(census, labelled),
    )


def estimate_drift(matches: Sequence[VolumeMatch], times: Array, census: IdentityModel) -> Array:
    """(T, M, 3) likely offsets from the expected positions, for matches at increasing `times`.

    Each match was made alone, so no error is handed along. How much of an offset lasts from one
    volume to the next is measured, and is nothing if the volumes are out of order.
    """
    errors = np.stack([m.positions[m.rows] - m.expected for m in matches], dtype="f4")
    errors = errors.clip(-MAX_DRIFT, MAX_DRIFT)
    weights = np.stack([m.probability * m.reliability(census) for m in matches], dtype="f4")[
        ..., None
    ]
    sums, totals = np.zeros_like(errors), np.full_like(weights, 0.5)
    for lag in (*range(-DRIFT_WINDOW, 0), *range(1, DRIFT_WINDOW + 1)):
        other = np.searchsorted(times, times + lag).clip(max=len(times) - 1)
        share = weights[other] * (times[other] == times + lag)[:, None, None] / lag**2
        sums += share * errors[other]
        totals += share
    nearby = sums / totals
    lasting = (weights * nearby * errors).sum(axis=(0, 1), dtype=float)
    lasting /= (weights * nearby**2).sum(axis=(0, 1), dtype=float) + 10
    return nearby * lasting.clip(0, 1).astype("f4")


def _split_risk(match: VolumeMatch, census: IdentityModel) -> Array:
    """The chance that a neuron and its nearest neighbour are parts of one nucleus.

    They may be if they touch and one comes and goes. The id could then belong to either.
    """
    places, found = match.positions * AXIS_WEIGHTS, match.rows != ABSENT
    gaps, neighbours = (part[:, 1] for part in KDTree(places).query(places, 2))
    steadiness = np.zeros(len(places) + 1)
    steadiness[match.rows[found]] = census.steadiness[found]
    unsteady = np.interp(np.minimum(steadiness[:-1], steadiness[neighbours]), [0.85, 0.95], [1, 0])
    return SPLIT_RISK * unsteady * np.interp(gaps, [3, 4.5], [1, 0])


def decide_ids(
    match: VolumeMatch, drift: Array, census: IdentityModel, targets: IdPriors, ids: Array
) -> Identities:
    """Give out `ids`, one for each identity, so that as many as possible are likely to be right.

    `drift` is how far from its expected place each identity is likely to be at this time.
    """
    covariances = targets.noise + match.covariance
    centres = match.expected + targets.offsets + drift
    place = log_density(squared_distances(match.positions, centres, covariances), covariances)
    likeness = targets.network_weight * (match.embeddings @ targets.vectors.T - TYPICAL_COSINE)
    odds = targets.tempering * (place + likeness - LOG_CLUTTER) + targets.prior
    trust = match.reliability(census) * (1 - _split_risk(match, census))

    # The user's identities choose first, and the others share the neurons that are left.
    result, labelled = Identities.given(match.ids), census.ids != UNKNOWN
    for choosing, handicap in ((labelled, targets.penalty), (~labelled & (ids != UNKNOWN), 0)):
        if choosing.any():
            taken = fixed_id_odds(result.ids, census)
            probability = match_probabilities(odds - handicap + taken, rounds=12)
            gain = (probability - MIN_PROBABILITY) * (taken == 0) * choosing
            rows, columns = match_by_gain(gain)
            result.ids[rows] = ids[columns]
            result.confidence[rows] = probability[rows, columns] * trust[rows]
    return result
