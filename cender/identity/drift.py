"""What the volumes just before and after say about where a neuron is."""

from collections.abc import Sequence

import numpy as np

from cender.core.types import Array
from cender.identity.census import Census
from cender.identity.matching import Match

REACH = 2  # volumes on each side
FARTHEST = 3.0  # µm that a neighbouring volume can pull, however wrong it is


def drifts(matches: Sequence[Match], times: Array, census: Census) -> Array:
    """(T, M, 3) likely offsets from the expected positions, for matches at increasing `times`.

    Each match was made alone, so no error is handed along. How much of an offset lasts from one
    volume to the next is measured, and is nothing if the volumes are out of order.
    """
    errors = np.stack([m.positions[m.rows] - m.expected for m in matches], dtype="f4")
    errors = errors.clip(-FARTHEST, FARTHEST)
    weights = np.stack([m.probability * m.trust(census) for m in matches], dtype="f4")[..., None]
    sums, totals = np.zeros_like(errors), np.full_like(weights, 0.5)
    for lag in (*range(-REACH, 0), *range(1, REACH + 1)):
        other = np.searchsorted(times, times + lag).clip(max=len(times) - 1)
        share = weights[other] * (times[other] == times + lag)[:, None, None] / lag**2
        sums += share * errors[other]
        totals += share
    nearby = sums / totals
    lasting = (weights * nearby * errors).sum(axis=(0, 1), dtype=float)
    lasting /= (weights * nearby**2).sum(axis=(0, 1), dtype=float) + 10
    return nearby * lasting.clip(0, 1).astype("f4")
