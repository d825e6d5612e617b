"""After any tracker: filling gaps, scoring each volume, and choosing volumes to label next."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from cender.core.methods import TrackerSettings
from cender.core.results import Results
from cender.core.types import UNKNOWN, Array, Points
from cender.geometry.midline import HALF_TURN, align_long_axis
from cender.io.tables import DECIMALS, XYZ, NeuronTables, volume_column
from cender.tracking.base import Identities
from cender.tracking.consensus import Tracks, find_consensus
from cender.tracking.consistency import doubt_inconsistent
from cender.tracking.sampling import MIN_FULLNESS, typical_size

MAX_FILLED_IDS = 600
SECTIONS = 8  # along the body, whose centres describe a posture
MAX_CANDIDATES = 2000  # volumes whose postures are compared


def fill_gaps(
    neurons: pd.DataFrame, answer: Identities, settled: Array
) -> tuple[Identities, pd.DataFrame]:
    """Return the identities without outliers, and a position for each id that a volume lacks."""
    key, rows = volume_column(neurons), np.flatnonzero(answer.ids != UNKNOWN)
    volume, keys = pd.factorize(neurons[key], sort=True)
    # Ids that differ from volume to volume would make these arrays huge, and cannot be filled.
    ids = np.sort(pd.Series(answer.ids[rows]).value_counts().index[:MAX_FILLED_IDS].to_numpy())
    rows = rows[np.isin(answer.ids[rows], ids)]
    cells, shape = (volume[rows], np.searchsorted(ids, answer.ids[rows])), (len(keys), len(ids))
    tracks = Tracks(np.full((*shape, 3), np.nan), np.full(shape, np.nan))
    tracks.positions[cells] = neurons[XYZ].to_numpy(float)[rows]
    tracks.confidence[cells] = answer.confidence[rows]
    fixed = np.zeros(shape, bool)
    fixed[cells] = settled[rows]

    consensus = find_consensus(tracks, fixed)
    kept, wrong = Identities(answer.ids.copy(), answer.confidence.copy()), consensus.outliers[cells]
    kept.ids[rows[wrong]], kept.confidence[rows[wrong]] = UNKNOWN, np.nan
    gaps = np.nonzero((~tracks.seen | consensus.outliers) & ~np.isnan(consensus.spread))
    filled = pd.DataFrame({key: keys[gaps[0]], "id": ids[gaps[1]]})
    filled[[*XYZ, "spread"]] = np.column_stack([consensus.positions[gaps], consensus.spread[gaps]])
    filled["reason"] = np.where(consensus.outliers[gaps], "outlier", "missing")
    return kept, filled.round(DECIMALS)


def _measure_quality(neurons: pd.DataFrame, length: int | None) -> pd.DataFrame:
    """Quality is the expected number of right ids, out of the ids that a good volume has."""
    key = volume_column(neurons)
    table = neurons.groupby(key)["confidence"].agg(neurons="size", identified="count", right="sum")
    typical = max(table["identified"].quantile(0.75), 1) if len(table) else 1
    quality = table.pop("right") / table["identified"].clip(lower=typical)
    table["quality"] = quality.round(DECIMALS)
    if length is not None:
        table = table.reindex(pd.RangeIndex(length, name=key), fill_value=0)
    return table.reset_index()


def _describe_posture(positions: Array) -> Array:
    """Return (2, features) centres of equal sections along the long axis, from each end.

    It needs no ids, which are least reliable in the postures that most need labels.
    """
    body = align_long_axis(positions)
    body = body[np.argsort(body[:, 0])]
    sections = np.array_split(np.repeat(body, SECTIONS, axis=0), SECTIONS)
    centres = np.stack([section.mean(axis=0) for section in sections])
    return np.stack([centres.ravel(), (centres[::-1] * HALF_TURN).ravel()])


def choose_by_posture(
    volumes: Sequence[Points], candidates: Array, labelled: Sequence[Points], count: int
) -> list[int]:
    """Choose, one by one, the candidate that brings the others nearest to a labelled posture."""
    if not len(candidates):
        return []
    candidates = candidates[:: -(-len(candidates) // MAX_CANDIDATES)]
    postures = [*(volumes[index] for index in candidates), *labelled]
    outlines = np.stack([_describe_posture(points.positions) for points in postures])
    n = len(candidates)
    # From each candidate to each candidate and then each labelled volume, in the better heading.
    costs = np.minimum(*(cdist(outlines[:n, 0], outlines[:, end]) for end in (0, 1))) ** 2
    nearest = costs[:, n:].min(axis=1, initial=costs.max())
    chosen: list[int] = []
    for _ in range(min(count, n)):
        remaining = np.minimum(costs[:, :n], nearest[:, None]).sum(axis=0)
        remaining[chosen] = np.inf
        chosen.append(int(remaining.argmin()))
        nearest = np.minimum(nearest, costs[:, chosen[-1]])
    return candidates[chosen].tolist()


def choose_by_quality(quality: Array, candidates: Array, count: int) -> list[int]:
    """Choose the candidates of lowest quality, but only one from a run of adjacent volumes."""
    chosen: list[int] = []
    apart = min(3, len(quality) // max(4 * count, 1))
    for index in candidates[np.argsort(quality[candidates], kind="stable")].tolist():
        if len(chosen) < count and all(abs(index - other) > apart for other in chosen):
            chosen.append(index)
    return chosen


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
        sizes = np.array([len(points) for points in volumes])
        candidates = np.flatnonzero(~done & (sizes >= MIN_FULLNESS * typical_size(volumes)))
        scores = quality.set_index(key)["quality"][keys].to_numpy()
        for reason, chosen in {
            "posture": choose_by_posture(volumes, candidates, labelled, count),
            "doubt": choose_by_quality(scores, candidates, count),
        }.items():
            rows += [(keys[index], reason, rank) for rank, index in enumerate(chosen, 1)]
    return pd.DataFrame(rows, columns=[key, "reason", "rank"])


def score_volumes(
    tracked: NeuronTables,
    labelled: NeuronTables,
    learned_from: Sequence[Points],
    settings: TrackerSettings,
    length: int | None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return volumes.csv and to_label.csv. `labelled` has the user's ids alone."""
    volumes = _measure_quality(tracked.neurons, length)
    return volumes, _suggest_volumes(labelled, volumes, learned_from, settings.suggestions)


def fill_gaps_and_score(
    tables: NeuronTables,
    answer: Identities,
    learned_from: Sequence[Points],
    settings: TrackerSettings,
    length: int | None,
    settled: Array | bool = False,
) -> Results:
    """Complete the results. `tables` has the user's ids, and `answer` has an id for each row.

    The user's ids, and rows that are `settled`, are never outliers.
    """
    filled, fixed = None, (tables.neurons["id"].to_numpy() != UNKNOWN) | settled
    if settings.fill:
        answer, filled = fill_gaps(tables.neurons, answer, fixed)
    answered = tables.neurons.assign(id=answer.ids, confidence=answer.confidence)
    tracked = tables.with_identities(answer.ids, doubt_inconsistent(answered, fixed, in_view=False))
    volumes, to_label = score_volumes(tracked, tables, learned_from, settings, length)
    return Results(**vars(tracked), filled=filled, volumes=volumes, to_label=to_label)
