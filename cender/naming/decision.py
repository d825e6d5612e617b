"""Choosing one name for each nucleus, and its runners-up, from the scores of all names."""

from dataclasses import dataclass

import numpy as np

from cender.core.types import Array
from cender.geometry.assignment import match_by_gain
from cender.naming.atlas import UNCERTAIN_SIGN, find_classes, find_rows, normalise_name

RUNNERS_UP = 4
MAX_CONFIDENCE = 0.999  # 1 is for names that the user gave


@dataclass(frozen=True)
class NameScores:
    """How well each of N nuclei fits each of an atlas's K cells."""

    probabilities: Array  # (N, K); NaN from a method that has none
    order: Array  # (N, K) ranks the cells where the probabilities do not; the highest first
    chosen: Array | None = None  # (N,) the cell or -1, from a method that assigns by itself
    # (N, K) further probabilities, under the less likely handedness. They choose no name, since
    # a head's names must all be of one handedness.
    other_side: Array | None = None


@dataclass(frozen=True)
class RankedNames:
    """The name is in column 0, and the runners-up follow. An empty name is none."""

    names: Array  # (N, 1 + RUNNERS_UP)
    confidence: Array  # (N, 1 + RUNNERS_UP)
    given: Array  # (N,) whether the name is the user's
    classes: Array  # (N,) the name without its side
    class_confidence: Array  # (N,)


def choose_names(scores: NameScores, cells: Array, given: Array) -> RankedNames:
    """Use each cell at most once, and so that the most names are expected to be right."""
    is_given, rows = given != "", np.arange(len(given))
    taken = np.isin(cells, [normalise_name(name) for name in given[is_given]])
    open_pairs = ~is_given[:, None] & ~taken & np.isfinite(scores.order)
    probabilities = np.nan_to_num(scores.probabilities)
    chosen = np.full(len(given), -1) if scores.chosen is None else scores.chosen.copy()
    if scores.chosen is None:
        nuclei, columns = match_by_gain(probabilities * open_pairs)
        chosen[nuclei] = columns
    chosen[~open_pairs[rows, chosen]] = -1

    eligible = open_pairs & (np.arange(len(cells)) != chosen[:, None])
    total = scores.probabilities + (0 if scores.other_side is None else scores.other_side)
    runners_up = np.lexsort((-scores.order, -np.nan_to_num(total), ~eligible))[:, :RUNNERS_UP]
    runners_up[~eligible[rows[:, None], runners_up]] = -1
    ranked = np.column_stack([chosen, runners_up])
    names = np.where(ranked < 0, "", cells[ranked])
    confidence = np.minimum(total[rows[:, None], ranked], MAX_CONFIDENCE)
    confidence[ranked < 0] = np.nan
    names[is_given, 0] = given[is_given]
    confidence[is_given, 0] = [np.nan if UNCERTAIN_SIGN in name else 1 for name in given[is_given]]

    by_cell = find_classes(cells)
    cell = find_rows([normalise_name(name) for name in names[:, 0]], cells)
    classes = np.where(cell < 0, names[:, 0], by_cell[cell])
    of_class = np.minimum((total * (by_cell == classes[:, None])).sum(axis=1), MAX_CONFIDENCE)
    class_confidence = np.where(is_given | (cell < 0), confidence[:, 0], of_class)
    return RankedNames(names, confidence, is_given, classes, class_confidence)
