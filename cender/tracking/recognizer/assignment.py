"""From embeddings to identities, by the Hungarian method."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import log_softmax

from cender.core.types import UNKNOWN, Array
from cender.geometry.assignment import match_by_gain
from cender.tracking.base import Identities
from cender.tracking.recognizer.settings import RecognizerSettings

MIN_PROBABILITY = 1e-4


@dataclass(frozen=True)
class References:
    """What neurons are compared with: the trained classes, or a template volume's neurons."""

    ids: Array  # (M,)
    vectors: Array  # (M, d) of unit length; one row more if there is an extra class


def assign_ids(
    embeddings: Array, known: Array, references: References, settings: RecognizerSettings
) -> Identities:
    """Give ids to (headings, N, d) embeddings. The `known` ids stay, and are not given twice."""
    cosines = embeddings @ references.vectors.T
    cosines = cosines[cosines[..., : len(references.ids)].max(axis=2).sum(axis=1).argmax()]
    log_probability = log_softmax(settings.s * cosines, axis=1)

    open_rows = np.flatnonzero(known == UNKNOWN)
    free = np.flatnonzero(~np.isin(references.ids, known))
    if settings.assignment == "cosine":
        # The extra class is left out. It covers the whole head, so it would draw away labelled
        # neurons that are a little out of place. Neurons that are left over get no id anyway.
        rows, columns = linear_sum_assignment(1 - cosines[np.ix_(open_rows, free)])
    else:
        gain = log_probability[np.ix_(open_rows, free)] - np.log(MIN_PROBABILITY)
        rows, columns = match_by_gain(gain)
    rows, columns = open_rows[rows], free[columns]

    result = Identities.given(known)
    result.ids[rows] = references.ids[columns]
    result.confidence[rows] = np.exp(log_probability[rows, columns])
    return result
