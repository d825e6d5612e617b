"""The last step for each volume: which neuron gets which id, and with what confidence."""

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

NOISE = np.diag([0.5, 0.5, 1.0]) ** 2  # µm²; of a position, before any labels
MAX_LABEL_OFFSET = 6.0  # µm from its identity; one farther off counts as this far
LABELS_TO_MOVE, LABELS_TO_RESHAPE = 2.0, 10.0  # the labels that it takes to outweigh the model
NETWORK_WEIGHTS = (6.0, 12.0)  # of a cosine, with no labels of the identity and with many
# Position and embedding rest on the same evidence, so their odds are overconfident and are scaled.
TEMPERING = (0.2, 0.5)  # for an identity that comes and goes, and for a steady one
LABELLED_TEMPERING = 0.65
STEADINESS_POWER = 8  # so that only an identity that is nearly always seen counts as steady
DUPLICATE_PENALTY = 10.0  # log odds
DUPLICATE_SHARE = 0.02  # of the labelled volumes; see `_duplicate_chances`
DRIFT_WINDOW = 2  # volumes on each side
MAX_DRIFT = 3.0  # µm that a neighbouring volume can pull, however wrong it is
TYPICAL_COSINE = 0.8  # between a neuron's embedding and its identity's
LOG_CLUTTER = -8.0  # density of detections that are no identity, per µm³
MIN_PROBABILITY = 0.01
SPLIT_RISK = 0.17  # the highest chance that `_split_risk` gives


@dataclass(frozen=True)
class IdPriors:
    """What to expect of each identity's neuron. Labels, where there are any, outweigh the model.

    They can sit a little apart from the detections, as where one nucleus is detected twice.
    """

    offsets: Array  # (M, 3) from where the model expects the identity
    noise: Array  # (M, 3, 3)
    vectors: Array  # (M, d)
    network_weight: Array  # (M,)
    tempering: Array  # (M,)
    prior: Array  # (M,) log odds that a volume has it
    penalty: Array  # (M,) log odds that it loses where it competes with a labelled identity


def _duplicate_chances(
    model: IdentityModel, labelled: Sequence[tuple[VolumeMatch, Array]]
) -> Array:
    """Return the chance that each unlabelled identity is a second detection of a labelled one.

    The sign of that is that the label now and then sits on its neuron.
    """
    unnamed = model.ids == UNKNOWN
    carried = np.zeros(len(model))
    for match, ids in labelled:
        carried += unnamed & (match.rows != ABSENT) & (ids[match.rows] != UNKNOWN)
    typical = carried.sum() / max(len(labelled) * unnamed.sum(), 1)
    return unnamed * ((carried + 10 * typical) / (len(labelled) + 10) / DUPLICATE_SHARE).clip(max=1)


def estimate_priors(
    model: IdentityModel, labelled: Sequence[tuple[VolumeMatch, Array]]
) -> IdPriors:
    """`labelled` pairs each labelled volume's match, made without its ids, with those ids."""
    counts, sums = np.zeros(len(model)), np.zeros((len(model), 3))
    squares, vectors = np.zeros((len(model), 3, 3)), LABELS_TO_MOVE * model.lone_vectors
    # One volume cannot show where its labels usually sit, and would only make them overconfident.
    for match, ids in labelled if len(labelled) > 1 else []:
        columns = find_columns(ids, model.ids)
        rows = np.flatnonzero(columns != ABSENT)
        columns = columns[rows]
        errors = match.positions[rows] - (match.expected + model.lone_offsets)[columns]
        errors = errors.clip(-MAX_LABEL_OFFSET, MAX_LABEL_OFFSET)
        counts[columns] += 1
        sums[columns] += errors
        squares[columns] += errors[:, :, None] * errors[:, None]
        vectors[columns] += match.embeddings[rows]
    offsets = sums / (counts + LABELS_TO_MOVE)[:, None]
    scatter = squares - offsets[:, :, None] * sums[:, None]
    noise = (scatter + LABELS_TO_RESHAPE * NOISE) / (counts + LABELS_TO_RESHAPE)[:, None, None]

    # An id that people seldom gave is seldom the answer, unless they gave few ids to any volume.
    presence = model.shape.presence
    if counts.any():
        full = np.median(counts[counts > 0] / presence[counts > 0])
        given = (counts + LABELS_TO_MOVE * presence) / (full + LABELS_TO_MOVE)
        presence = np.where(counts > 0, given, presence)
    tempering = np.interp(model.steadiness**STEADINESS_POWER, [0, 1], TEMPERING)
    return IdPriors(
        model.lone_offsets + offsets,
        noise,
        normalise_rows(vectors),
        np.interp(counts, [0, 20], NETWORK_WEIGHTS),
        np.where(counts > 0, LABELLED_TEMPERING, tempering),
        logit(presence.clip(0.02, 0.98)),
        DUPLICATE_PENALTY * _duplicate_chances(model, labelled),
    )


def estimate_drift(matches: Sequence[VolumeMatch], times: Array, model: IdentityModel) -> Array:
    """(T, M, 3) likely offsets from the expected positions, for matches at increasing `times`.

    Each volume was matched alone, so no error is handed along. How strongly an offset carries
    over to the next volume is measured, so volumes that are not in time order get no drift.
    """
    errors = np.stack([m.positions[m.rows] - m.expected for m in matches], dtype="f4")
    errors = errors.clip(-MAX_DRIFT, MAX_DRIFT)
    weights = np.stack([m.probability * m.reliability(model) for m in matches], dtype="f4")
    weights = weights[..., None]
    sums, totals = np.zeros_like(errors), np.full_like(weights, 0.5)
    for lag in (*range(-DRIFT_WINDOW, 0), *range(1, DRIFT_WINDOW + 1)):
        other = np.searchsorted(times, times + lag).clip(max=len(times) - 1)
        share = weights[other] * (times[other] == times + lag)[:, None, None] / lag**2
        sums += share * errors[other]
        totals += share
    nearby = sums / totals
    carry_over = (weights * nearby * errors).sum(axis=(0, 1), dtype=float)
    carry_over /= (weights * nearby**2).sum(axis=(0, 1), dtype=float) + 10
    return nearby * carry_over.clip(0, 1).astype("f4")


def _split_risk(match: VolumeMatch, model: IdentityModel) -> Array:
    """The chance that a neuron and its nearest neighbour are parts of one nucleus.

    They may be if they touch and one comes and goes. The id could then belong to either.
    """
    points, found = match.positions * AXIS_WEIGHTS, match.rows != ABSENT
    gaps, neighbours = (part[:, 1] for part in KDTree(points).query(points, 2))
    steadiness = np.zeros(len(points) + 1)
    steadiness[match.rows[found]] = model.steadiness[found]
    unsteady = np.interp(np.minimum(steadiness[:-1], steadiness[neighbours]), [0.85, 0.95], [1, 0])
    return SPLIT_RISK * unsteady * np.interp(gaps, [3, 4.5], [1, 0])


def decide_ids(
    match: VolumeMatch, drift: Array, model: IdentityModel, priors: IdPriors, ids: Array
) -> Identities:
    """Give out `ids`, one for each identity, so that as many as possible are likely to be right.

    `drift` is how far from its expected position each identity is likely to be at this time.
    """
    covariances = priors.noise + match.covariance
    centres = match.expected + priors.offsets + drift
    density = log_density(squared_distances(match.positions, centres, covariances), covariances)
    similarity = priors.network_weight * (match.embeddings @ priors.vectors.T - TYPICAL_COSINE)
    odds = priors.tempering * (density + similarity - LOG_CLUTTER) + priors.prior
    reliability = match.reliability(model) * (1 - _split_risk(match, model))

    # The user's identities choose first, and the others share the neurons that are left.
    result, labelled = Identities.given(match.ids), model.ids != UNKNOWN
    for choosing, penalty in ((labelled, priors.penalty), (~labelled & (ids != UNKNOWN), 0)):
        if choosing.any():
            taken = fixed_id_odds(result.ids, model)
            probability = match_probabilities(odds - penalty + taken, rounds=12)
            gain = (probability - MIN_PROBABILITY) * (taken == 0) * choosing
            rows, columns = match_by_gain(gain)
            result.ids[rows] = ids[columns]
            result.confidence[rows] = probability[rows, columns] * reliability[rows]
    return result
