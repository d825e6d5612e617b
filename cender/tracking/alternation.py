"""Doubting ids that go back and forth between two places, which no nucleus does."""

import numpy as np
import pandas as pd

from cender.core.types import UNKNOWN, Array
from cender.io.tables import XYZ

MAX_CONFIDENCE = 0.4  # of such an id, so that by default its samples are left out of the traces
MIN_JUMPS = 3  # there, back, and there again; a single excursion is an outlier
MAX_STAY = 10  # volumes in one of the two places
MIN_JUMP_AMONG_NEIGHBOURS, MIN_JUMP_IN_VIEW = 2.5, 5.0  # µm
MIN_JUMP_RATIO = 4.0  # to the id's ordinary steps
MAX_MISS = 0.5  # of a jump, by which the next may fail to undo it
NEIGHBOURS = 8


def _measure_in_view(steps: Array) -> Array:
    return np.linalg.norm(steps, axis=1)


def _measure_among_neighbours(steps: Array) -> Array:
    """A step changes the distance to the median neighbour by about half its length."""
    ordered, known = np.sort(np.abs(steps), axis=1), np.isfinite(steps).sum(axis=1)
    medians = ordered[np.arange(len(steps)), (known - 1).clip(0) // 2]
    return np.where(known >= NEIGHBOURS / 2, 2 * medians, 0)


def find_alternation(t: Array, places: Array, in_view: bool) -> Array:
    """Return whether each sample of one id is in a spell of jumping to and fro.

    `places` are its positions `in_view`, or else its distances from its neighbours.
    """
    measure = _measure_in_view if in_view else _measure_among_neighbours
    least = MIN_JUMP_IN_VIEW if in_view else MIN_JUMP_AMONG_NEIGHBOURS
    found, steps = np.zeros(len(t), bool), np.diff(places, axis=0)
    lengths = measure(steps)
    if (lengths > least).sum() < MIN_JUMPS:
        return found
    ordinary = min(np.percentile(some, 30) for some in (lengths, measure(places[2:] - places[:-2])))
    jumps = np.flatnonzero(lengths > max(least, MIN_JUMP_RATIO * ordinary))
    there, back = jumps[:-1], jumps[1:]
    undone = measure(steps[there] + steps[back]) < MAX_MISS * lengths[there]
    undone &= t[back] - t[there] <= MAX_STAY
    edges = np.flatnonzero(np.diff(undone, prepend=False, append=False))
    for first, last in edges.reshape(-1, 2):
        found[jumps[first] : jumps[last] + 2] |= last - first + 1 >= MIN_JUMPS
    return found


def doubt_alternating(neurons: pd.DataFrame, fixed: Array | bool, in_view: bool) -> Array:
    """Return the neurons' confidence, lowered where an id alternates, unless its row is `fixed`.

    Positions `in_view` are an image's, where a jump of the whole animal counts too. A table's
    volumes may each have been centred and turned.
    """
    confidence = neurons["confidence"].to_numpy(float, copy=True)
    rows = np.flatnonzero(neurons["id"] != UNKNOWN)
    if "t" not in neurons or not len(rows):
        return confidence
    (volumes, times), (columns, ids) = (
        pd.factorize(neurons[key].iloc[rows], sort=True) for key in ("t", "id")
    )
    if len(times) <= MIN_JUMPS or len(times) * len(ids) > 20 * len(rows):  # no tracks to speak of
        return confidence
    row_at = np.full((len(times), len(ids)), -1)
    row_at[volumes, columns] = rows
    positions = np.vstack([neurons[XYZ].to_numpy(np.float32), np.full(3, np.nan, np.float32)])
    by_fullness, doubted = np.argsort(-(row_at >= 0).sum(axis=1)), np.zeros(len(neurons), bool)
    for column, own in enumerate(row_at.T):
        seen = np.flatnonzero(own >= 0)
        t, places = times.to_numpy()[seen], positions[own[seen]]
        fullest = positions[row_at[by_fullness[own[by_fullness] >= 0][0]]]
        near = np.argsort(np.linalg.norm(fullest - fullest[column], axis=1))[1 : NEIGHBOURS + 1]
        if len(near) >= NEIGHBOURS / 2:
            distances = np.linalg.norm(positions[row_at[:, near][seen]] - places[:, None], axis=2)
            doubted[own[seen]] |= find_alternation(t, distances, in_view=False)
        if in_view:
            doubted[own[seen]] |= find_alternation(t, places, in_view=True)
    return np.where(
        doubted & np.logical_not(fixed), confidence.clip(max=MAX_CONFIDENCE), confidence
    )
