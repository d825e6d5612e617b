"""What each id is expected to look like, from the census and from the user's labels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from cender.core.types import UNKNOWN, Array
from cender.identity.census import ABSENT, Census, columns_of, unit_rows
from cender.identity.matching import Match

NOISE = np.diag([0.5, 0.5, 1.0]) ** 2
FARTHEST_LABEL = 6.0  # µm from its identity; one farther off counts as this far
LABELS_TO_MOVE, LABELS_TO_RESHAPE = 2.0, 10.0  # the labels that it takes to outweigh the census
NETWORK_WEIGHTS = (6.0, 12.0)  # of a cosine, with no labels of the identity and with many
# Position and embedding rest on the same evidence, so their odds are too sure as they stand.
TEMPERING = (0.2, 0.5)  # for an identity that comes and goes, and for a steady one
LABELLED_TEMPERING = 0.65
STEADINESS_POWER = 8
DOUBLE_HANDICAP, DOUBLE_SHARE = 10.0, 0.02


@dataclass(frozen=True)
class Targets:
    """The census follows detections. Labels can sit a little apart from it, as where one nucleus
    is detected twice, so for a labelled identity they decide.
    """

    offsets: Array  # (M, 3) from where the census expects the identity
    noise: Array  # (M, 3, 3)
    vectors: Array  # (M, d)
    network_weight: Array  # (M,)
    tempering: Array  # (M,)
    prior: Array  # (M,) log odds that a volume has it
    handicap: Array  # (M,) log odds that it loses where it competes with a labelled identity


def _doubles(census: Census, labelled: Sequence[tuple[Match, Array]]) -> Array:
    """From 0 to 1, whether an unlabelled identity is only a second detection of a labelled one.

    It shows when the label now and then sits on its neuron.
    """
    unnamed = census.ids == UNKNOWN
    carried = np.zeros(len(census))
    for match, ids in labelled:
        carried += unnamed & (match.rows != ABSENT) & (ids[match.rows] != UNKNOWN)
    usual = carried.sum() / max(len(labelled) * unnamed.sum(), 1)
    return unnamed * ((carried + 10 * usual) / (len(labelled) + 10) / DOUBLE_SHARE).clip(max=1)


def targets_of(census: Census, labelled: Sequence[tuple[Match, Array]]) -> Targets:
    """`labelled` pairs each labelled volume's match, made without its ids, with those ids."""
    counts, sums = np.zeros(len(census)), np.zeros((len(census), 3))
    squares, vectors = np.zeros((len(census), 3, 3)), LABELS_TO_MOVE * census.lone_vectors
    for match, ids in labelled:
        columns = columns_of(ids, census.ids)
        rows = np.flatnonzero(columns != ABSENT)
        columns = columns[rows]
        errors = match.positions[rows] - (match.expected + census.lone_offsets)[columns]
        errors = errors.clip(-FARTHEST_LABEL, FARTHEST_LABEL)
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
    return Targets(
        census.lone_offsets + offsets,
        noise,
        unit_rows(vectors),
        np.interp(counts, [0, 20], NETWORK_WEIGHTS),
        np.where(counts > 0, LABELLED_TEMPERING, tempering),
        logit(presence.clip(0.02, 0.98)),
        DOUBLE_HANDICAP * _doubles(census, labelled),
    )
