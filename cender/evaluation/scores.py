"""Scores of results and of trackers' answers against labels (docs/benchmarks.md)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from cender.core.types import UNKNOWN, Array, Points, Regions
from cender.geometry.assignment import match_closest_within, match_ids, match_most_within
from cender.geometry.boxes import find_neuron_hits, find_region_hits

VolumePair = tuple[Points, Points]  # one volume's result, and its labels
CALIBRATION_BINS = 10
POOR_ACCURACY = 0.6  # a volume below this counts among `poor_volumes`


def _score_counts(name: str, counts: list[tuple[int, int, int]]) -> dict[str, float]:
    hits, predicted, true = np.sum(counts, axis=0).tolist()
    return {
        f"f1_{name}": 2 * hits / max(predicted + true, 1),
        f"precision_{name}": hits / max(predicted, 1),
        f"recall_{name}": hits / max(true, 1),
    }


def score_centres(pairs: Sequence[VolumePair], radius: float) -> dict[str, float]:
    counts = [
        (len(match_most_within(found.positions, true.positions, radius)[0]), len(found), len(true))
        for found, true in pairs
    ]
    return _score_counts("centres", counts)


def _count_mutual_neighbours(found: Array, true: Array) -> int:
    if not len(found) or not len(true):
        return 0
    nearest_true, nearest_found = KDTree(true).query(found)[1], KDTree(found).query(true)[1]
    return int((nearest_found[nearest_true] == np.arange(len(found))).sum())


def score_mutual_neighbours(pairs: Sequence[VolumePair]) -> dict[str, float]:
    """Score as Toyoshima 2016: a hit is two points that are each other's nearest, however far.

    All three rates are out of the true nuclei, so that of false positives can exceed 1.
    """
    hits = sum(_count_mutual_neighbours(found.positions, true.positions) for found, true in pairs)
    extra = sum(len(found) for found, _ in pairs) - hits
    missed = sum(len(true) for _, true in pairs) - hits
    nuclei = max(hits + missed, 1)
    return {
        "mutual_true_positive_rate": hits / nuclei,
        "mutual_false_positive_rate": extra / nuclei,
        "mutual_false_negative_rate": missed / nuclei,
        "mutual_f_measure": 2 * hits / max(2 * hits + missed + extra, 1),
        "mutual_accuracy": hits / max(hits + missed + extra, 1),
    }


def score_overlaps(pairs: Sequence[VolumePair]) -> dict[str, float]:
    """Return the 2D and 3D F1 at an IoU of 0.3."""
    counts_2d, counts_3d = [], []
    for found, true in pairs:
        boxes, labels = found.regions or Regions.empty(), true.regions or Regions.empty()
        counts_2d.append((int(find_region_hits(boxes, labels).sum()), len(boxes), len(labels)))
        counts_3d.append((int(find_neuron_hits(boxes, labels).sum()), len(found), len(true)))
    return _score_counts("2d", counts_2d) | _score_counts("3d", counts_3d)


def _pair_ids(pairs: Sequence[VolumePair], radius: float) -> Array:
    """Return the (M, 2) predicted and true id of each labelled neuron that was found."""
    matched = []
    for found, true in pairs:
        rows, true_rows = match_closest_within(found.positions, true.positions, radius)
        matched.append(np.column_stack([found.ids[rows], true.ids[true_rows]]))
    ids = np.vstack(matched)
    return ids[ids[:, 1] != UNKNOWN]


def score_identities(pairs: Sequence[VolumePair], radius: float, rename: bool) -> dict[str, float]:
    """`top1` is out of the labelled neurons that were found; `end_to_end` is out of them all."""
    ids = _pair_ids(pairs, radius)
    if rename:
        renaming = match_ids(*ids.T)
        correct = sum(renaming.get(predicted) == true for predicted, true in ids.tolist())
    else:
        correct = int((ids[:, 0] == ids[:, 1]).sum())
    labelled = sum(int((true.ids != UNKNOWN).sum()) for _, true in pairs)
    return {"top1": correct / max(len(ids), 1), "end_to_end": correct / max(labelled, 1)}


def rename_traces(traces: pd.DataFrame, pairs: Sequence[VolumePair], radius: float) -> pd.DataFrame:
    """Head the traces by their true ids, and leave out those that match none."""
    renaming = match_ids(*_pair_ids(pairs, radius).T)
    return traces[traces.columns.intersection(list(renaming))].rename(columns=renaming)


def score_traces(traces: pd.DataFrame, activity: pd.DataFrame) -> dict[str, float]:
    """Correlate each varying true neuron with its trace. Under three samples count as 0."""
    activity = activity.loc[:, activity.std() > 0]
    if activity.empty:
        return {}
    traces = traces.reindex_like(activity)
    scored = (traces.count() > 2) & (traces.std() > 0)
    correlations = traces.loc[:, scored].corrwith(activity).fillna(0)
    return {"trace_correlation": float(correlations.median())}


def rename_answers(answers: pd.DataFrame) -> pd.DataFrame:
    """Rename the `given` ids one to one, once for the recording, to agree best with the labels.

    An id without a partner stays an answer, and is always wrong.
    """
    names = match_ids(*answers[["given", "id"]].to_numpy().T) | {UNKNOWN: UNKNOWN}
    return answers.assign(given=answers["given"].map(lambda old: names.get(old, -2 - old)))


def calibration_error(confidence: Array, right: Array) -> float:
    """Return the mean gap between confidence and accuracy, in equal bins of confidence."""
    bins = np.minimum((confidence * CALIBRATION_BINS).astype(int), CALIBRATION_BINS - 1)
    return float(np.abs(np.bincount(bins, confidence - right)).sum() / max(len(right), 1))


def score_answers(answers: pd.DataFrame) -> dict[str, float]:
    """`answers` has `t`, the true `id`, and the tracker's `given` id and `confidence`."""
    labelled, answered = answers["id"] != UNKNOWN, answers["given"] != UNKNOWN
    right = answers["id"] == answers["given"]
    # An answer for an unlabelled point is known to be wrong if another point has that label.
    given, labels = (pd.MultiIndex.from_frame(answers[["t", ids]]) for ids in ("given", "id"))
    checked = answered & (labelled | given.isin(labels))
    by_volume = right[labelled].groupby(answers["t"]).mean()
    return {
        "accuracy": float(right[labelled].mean()),
        "poor_volumes": float((by_volume < POOR_ACCURACY).mean()),
        "calibration_error": calibration_error(
            answers["confidence"][checked].to_numpy(float), right[checked].to_numpy()
        ),
    }
