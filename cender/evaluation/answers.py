"""Scores of a tracker's answers for the rows of a labelled points table (docs/benchmarks.md).

`answers` has `t`, the true `id`, and the tracker's `given` id and `confidence`.
"""

import numpy as np
import pandas as pd

from cender.core.types import UNKNOWN, Array
from cender.geometry.assignment import best_renaming

BINS = 10
POOR_VOLUME = 0.6


def renamed(answers: pd.DataFrame) -> pd.DataFrame:
    """With the given ids renamed one to one, once for the recording, to agree best with the labels.

    An id without a partner stays an answer, and is always wrong.
    """
    names = best_renaming(*answers[["given", "id"]].to_numpy().T) | {UNKNOWN: UNKNOWN}
    return answers.assign(given=answers["given"].map(lambda old: names.get(old, -2 - old)))


def calibration_error(confidence: Array, right: Array) -> float:
    """The mean gap between confidence and accuracy, in equal bins of confidence."""
    bins = np.minimum((confidence * BINS).astype(int), BINS - 1)
    return float(np.abs(np.bincount(bins, confidence - right)).sum() / max(len(right), 1))


def answer_scores(answers: pd.DataFrame) -> dict[str, float]:
    labelled, answered = answers["id"] != UNKNOWN, answers["given"] != UNKNOWN
    right = answers["id"] == answers["given"]
    # An answer for an unlabelled point is known to be wrong if another point has that label.
    given, labels = (pd.MultiIndex.from_frame(answers[["t", ids]]) for ids in ("given", "id"))
    checked = answered & (labelled | given.isin(labels))
    by_volume = right[labelled].groupby(answers["t"]).mean()
    return {
        "accuracy": float(right[labelled].mean()),
        "poor_volumes": float((by_volume < POOR_VOLUME).mean()),
        "calibration_error": calibration_error(
            answers["confidence"][checked].to_numpy(float), right[checked].to_numpy()
        ),
    }
