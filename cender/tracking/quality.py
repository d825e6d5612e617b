"""After tracking: gaps and outliers, each volume's quality, and what to label next."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cender.core.results import Results
from cender.core.types import UNKNOWN, Array, Points
from cender.io.tables import DECIMALS, XYZ, NeuronTables, volume_column
from cender.tracking.base import Identities
from cender.tracking.consensus import Tracks, find_consensus
from cender.tracking.settings import TrackerSettings
from cender.tracking.suggestions import choose_by_posture, choose_by_quality, find_candidates

MAX_FILLED_IDS = 600


def _fill_gaps(
    neurons: pd.DataFrame, given: Identities, settled: Array
) -> tuple[Identities, pd.DataFrame]:
    """The identities less their outliers, and a position for each that a volume then lacks."""
    key, rows = volume_column(neurons), np.flatnonzero(given.ids != UNKNOWN)
    volume, keys = pd.factorize(neurons[key], sort=True)
    # Ids that differ from volume to volume would make these arrays huge, and cannot be filled.
    ids = np.sort(pd.Series(given.ids[rows]).value_counts().index[:MAX_FILLED_IDS].to_numpy())
    rows = rows[np.isin(given.ids[rows], ids)]
    cells, shape = (volume[rows], np.searchsorted(ids, given.ids[rows])), (len(keys), len(ids))
    tracks = Tracks(np.full((*shape, 3), np.nan), np.full(shape, np.nan))
    tracks.positions[cells] = neurons[XYZ].to_numpy(float)[rows]
    tracks.confidence[cells] = given.confidence[rows]
    fixed = np.zeros(shape, bool)
    fixed[cells] = settled[rows]

    agreed = find_consensus(tracks, fixed)
    kept, wrong = Identities(given.ids.copy(), given.confidence.copy()), agreed.outliers[cells]
    kept.ids[rows[wrong]], kept.confidence[rows[wrong]] = UNKNOWN, np.nan
    gaps = np.nonzero((~tracks.seen | agreed.outliers) & ~np.isnan(agreed.spread))
    filled = pd.DataFrame({key: keys[gaps[0]], "id": ids[gaps[1]]})
    filled[[*XYZ, "spread"]] = np.column_stack([agreed.positions[gaps], agreed.spread[gaps]])
    filled["reason"] = np.where(agreed.outliers[gaps], "outlier", "missing")
    return kept, filled.round(DECIMALS)


def _score_volumes(neurons: pd.DataFrame, length: int | None) -> pd.DataFrame:
    """Quality is the expected number of right ids, out of the ids that a good volume has."""
    key = volume_column(neurons)
    table = neurons.groupby(key)["confidence"].agg(neurons="size", identified="count", right="sum")
    usual = max(table["identified"].quantile(0.75), 1) if len(table) else 1
    table["quality"] = (table.pop("right") / table["identified"].clip(lower=usual)).round(DECIMALS)
    if length is not None:
        table = table.reindex(pd.RangeIndex(length, name=key), fill_value=0)
    return table.reset_index()


def _suggest_volumes(
    tables: NeuronTables, quality: pd.DataFrame, learned_from: Sequence[Points], count: int
) -> pd.DataFrame:
    key, by_key = volume_column(tables.neurons), tables.volumes()
    keys, volumes = list(by_key), list(by_key.values())
    rows = []
    if volumes and count:
        # A model keeps its labelled volumes, though not their t, which may be another recording's.
        learned = {points.positions.tobytes() for points in learned_from}
        has_ids = [2 * points.labels >= len(points) for points in volumes]
        done: Array = np.array([v.positions.tobytes() in learned for v in volumes]) | has_ids
        labelled = [*learned_from, *(volumes[index] for index in np.flatnonzero(has_ids)[:500])]
        candidates = find_candidates(volumes, done)
        scores = quality.set_index(key)["quality"][keys].to_numpy()
        for reason, chosen in {
            "posture": choose_by_posture(volumes, candidates, labelled, count),
            "doubt": choose_by_quality(scores, candidates, count),
        }.items():
            rows += [(keys[index], reason, rank) for rank, index in enumerate(chosen, 1)]
    return pd.DataFrame(rows, columns=[key, "reason", "rank"])


def fill_gaps_and_score(
    tables: NeuronTables,
    given: Identities,
    learned_from: Sequence[Points],
    settings: TrackerSettings,
    length: int | None,
    settled: Array | bool = False,
) -> Results:
    """`tables` has the ids that the user gave, and `given` has an answer for each of its rows.

    Those ids, and rows that are `settled`, are never outliers.
    """
    filled = None
    if settings.fill:
        labelled = tables.neurons["id"].to_numpy() != UNKNOWN
        given, filled = _fill_gaps(tables.neurons, given, labelled | settled)
    tracked = tables.with_identities(given.ids, given.confidence)
    volumes = _score_volumes(tracked.neurons, length)
    to_label = _suggest_volumes(tables, volumes, learned_from, settings.suggestions)
    return Results(**vars(tracked), filled=filled, volumes=volumes, to_label=to_label)
