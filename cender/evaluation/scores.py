"""The paper's scores and ours, pooled over the labelled volumes (docs/benchmarks.md)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from cender.core.types import UNKNOWN, Array, Points, Regions
from cender.geometry.assignment import best_renaming, match_closest_within, match_most_within
from cender.geometry.overlap import neuron_hits, region_hits

Pair = tuple[Points, Points]
"""One volume's result, and its labels."""


def _f1(name: str, counts: list[tuple[int, int, int]]) -> dict[str, float]:
    hits, predicted, true = np.sum(counts, axis=0).tolist()
    return {
        f"f1_{name}": 2 * hits / max(predicted + true, 1),
        f"precision_{name}": hits / max(predicted, 1),
        f"recall_{name}": hits / max(true, 1),
    }


def centre_scores(pairs: Sequence[Pair], radius: float) -> dict[str, float]:
    counts = [
        (len(match_most_within(found.positions, true.positions, radius)[0]), len(found), len(true))
        for found, true in pairs
    ]
    return _f1("centres", counts)


def _mutual_neighbours(found: Array, true: Array) -> int:
    if not len(found) or not len(true):
        return 0
    nearest_true, nearest_found = KDTree(true).query(found)[1], KDTree(found).query(true)[1]
    return int((nearest_found[nearest_true] == np.arange(len(found))).sum())


def mutual_scores(pairs: Sequence[Pair]) -> dict[str, float]:
    """Toyoshima 2016's scores: a hit is two points that are each other's nearest, however far.

    All three rates are out of the true nuclei, so that of false positives can exceed 1.
    """
    hits = sum(_mutual_neighbours(found.positions, true.positions) for found, true in pairs)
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


def overlap_scores(pairs: Sequence[Pair]) -> dict[str, float]:
    """2D and 3D F1 at an IoU of 0.3."""
    flat, deep = [], []
    for found, true in pairs:
        mine, theirs = found.regions or Regions.empty(), true.regions or Regions.empty()
        flat.append((int(region_hits(mine, theirs).sum()), len(mine), len(theirs)))
        deep.append((int(neuron_hits(mine, theirs).sum()), len(found), len(true)))
    return _f1("2d", flat) | _f1("3d", deep)


def _matched_ids(pairs: Sequence[Pair], radius: float) -> Array:
    """(M, 2) given and true id of each labelled neuron that was found."""
    matched = []
    for found, true in pairs:
        mine, theirs = match_closest_within(found.positions, true.positions, radius)
        matched.append(np.column_stack([found.ids[mine], true.ids[theirs]]))
    ids = np.vstack(matched)
    return ids[ids[:, 1] != UNKNOWN]


def _correct_after_renaming(ids: Array) -> int:
    renaming = best_renaming(*ids.T)
    return sum(renaming.get(given) == true for given, true in ids.tolist())


def identity_scores(pairs: Sequence[Pair], radius: float, rename: bool) -> dict[str, float]:
    """`top1` is out of the labelled neurons that were found; `end_to_end` is out of them all."""
    ids = _matched_ids(pairs, radius)
    correct = _correct_after_renaming(ids) if rename else int((ids[:, 0] == ids[:, 1]).sum())
    labelled = sum(int((true.ids != UNKNOWN).sum()) for _, true in pairs)
    return {"top1": correct / max(len(ids), 1), "end_to_end": correct / max(labelled, 1)}


def renamed_traces(traces: pd.DataFrame, pairs: Sequence[Pair], radius: float) -> pd.DataFrame:
    """Headed by the true ids; traces that match none are left out."""
    renaming = best_renaming(*_matched_ids(pairs, radius).T)
    return traces[traces.columns.intersection(list(renaming))].rename(columns=renaming)


def trace_scores(traces: pd.DataFrame, activity: pd.DataFrame) -> dict[str, float]:
    """Over the true neurons that vary; one with no trace, or under three samples, counts as 0."""
    activity = activity.loc[:, activity.std() > 0]
    if activity.empty:
        return {}
    traces = traces.reindex_like(activity)
    scored = (traces.count() > 2) & (traces.std() > 0)
    correlations = traces.loc[:, scored].corrwith(activity).fillna(0)
    return {"trace_correlation": float(correlations.median())}
