"""Consensus correction (Fig 5). A free detection stands in for the image's intensity."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from cender.core.types import UNKNOWN, Points
from cender.geometry.assignment import match_by_gain
from cender.identity.assignment import Identities
from cender.identity.consensus import Tracks, consensus


def corrected(
    volumes: Sequence[Points], answers: Sequence[Identities], radius: float
) -> list[Identities]:
    """Ids, numbered from 0, that are missing or far from their place go to a free neuron there."""
    shape = len(volumes), max(int(answer.ids.max()) for answer in answers) + 1
    if not shape[1]:
        return list(answers)
    tracks = Tracks(np.full((*shape, 3), np.nan), np.full(shape, np.nan))
    for t, (points, answer) in enumerate(zip(volumes, answers, strict=True)):
        rows = answer.ids != UNKNOWN
        tracks.positions[t, answer.ids[rows]] = points.positions[rows]
        tracks.confidence[t, answer.ids[rows]] = answer.confidence[rows]
    agreed, results = consensus(tracks, np.zeros(shape, bool)), []
    for t, (points, answer) in enumerate(zip(volumes, answers, strict=True)):
        wrong = np.isin(answer.ids, np.flatnonzero(agreed.outliers[t])) | (answer.ids == UNKNOWN)
        ids, confidence = (
            np.where(wrong, UNKNOWN, answer.ids),
            np.where(wrong, np.nan, answer.confidence),
        )
        placed = np.flatnonzero(~np.isnan(agreed.spread[t]))
        free, wanted = np.flatnonzero(wrong), np.setdiff1d(placed, ids)
        nearness = 1 - cdist(points.positions[free], agreed.positions[t, wanted]) / radius
        rows, columns = match_by_gain(nearness)
        ids[free[rows]], confidence[free[rows]] = wanted[columns], nearness[rows, columns]
        results.append(Identities(ids, confidence))
    return results
