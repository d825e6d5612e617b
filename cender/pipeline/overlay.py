"""A person's edits laid over the neurons that cender found. The window and the tracker share it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from cender.core.edits import SAME_SPOT, Edits, Neuron, Place, Position, VolumeEdits
from cender.core.errors import CenderError
from cender.core.types import UNKNOWN, Array
from cender.geometry.assignment import match_by_gain
from cender.io.edits import corrected_axes
from cender.io.tables import ELLIPSOID, XYZ, NeuronTables, has_neuron_numbers, rows_by_volume
from cender.pipeline.corrections import with_axes

SAME_NUCLEUS = 2.0  # µm between a label and a detection that was not made from it
NEW = -1
"""In place of a row: the neuron is none of those that were found."""


def _numbers(rows: pd.DataFrame, columns: list[str]) -> Array:
    return rows.reindex(columns=columns).apply(pd.to_numeric, errors="coerce").to_numpy(float)


def neurons_in(rows: pd.DataFrame) -> list[Neuron]:
    """One volume's rows of a points table, with their ids as guesses."""
    confidence, ellipsoids = _numbers(rows, ["confidence"])[:, 0], _numbers(rows, ELLIPSOID)
    return [
        Neuron(
            tuple(position),
            id,
            confidence=None if id == UNKNOWN or np.isnan(sure) else float(sure),
            ellipsoid=tuple(shape.tolist()) if np.isfinite(shape).all() else None,
        )
        for position, id, sure, shape in zip(
            rows[XYZ].to_numpy(float).tolist(),
            rows["id"].tolist(),
            confidence,
            ellipsoids,
            strict=True,
        )
    ]


def positions_of(neurons: Sequence[Neuron]) -> Array:
    return np.reshape([neuron.position for neuron in neurons], (-1, 3))


def _rows_meant(found: Sequence[Neuron], edits: VolumeEdits) -> Array:
    """For each edited neuron and then each deleted one, its row of `found`, or NEW."""
    spots: list[Position] = [*(neuron.position for neuron in edits.neurons), *edits.deleted]
    distances = cdist(np.reshape(spots, (-1, 3)), positions_of(found))
    places = np.array([*(n.place for n in edits.neurons), *[""] * len(edits.deleted)], str)
    rows = np.full(len(spots), NEW)

    def claim(who: Array, radius: float) -> None:
        gain = (radius - distances) * (who & (rows == NEW))[:, None]
        gain[:, rows[rows != NEW]] = 0
        claiming, claimed = match_by_gain(gain.clip(0))
        rows[claiming] = claimed

    claim(places != "", SAME_SPOT)
    claim(places == "", SAME_SPOT)
    # Edits of another detector's neurons fit none of these exactly.
    others = (rows == NEW).all() and np.isin(places, [Place.DETECTED, Place.MOVED]).any()
    claim(np.full(len(rows), others) & (places != "") | (places == Place.DETECTED), SAME_NUCLEUS)
    claim(np.full(len(rows), others), SAME_NUCLEUS)
    return rows


def overlaid(found: Sequence[Neuron], edits: VolumeEdits) -> list[tuple[Neuron, int]]:
    """The volume as edited: each neuron with its row of `found`, in that order, then the NEW."""
    rows = _rows_meant(found, edits).tolist()
    claimed = set(rows)
    neurons = [] if edits.checked else [(n, r) for r, n in enumerate(found) if r not in claimed]
    for neuron, row in zip(edits.neurons, rows, strict=False):
        if row != NEW and not neuron.is_anchor:  # the results have the newer guess
            neuron = replace(neuron, id=found[row].id, confidence=found[row].confidence)
        neurons.append((neuron, row))
    neurons.sort(key=lambda it: len(found) if it[1] == NEW else it[1])
    taken = {neuron.id for neuron in edits.neurons if neuron.is_anchor}
    for index, (neuron, row) in enumerate(neurons):
        if not neuron.is_anchor and neuron.id in taken:
            neurons[index] = replace(neuron, id=UNKNOWN, confidence=None), row
        taken.add(neuron.id)
    return neurons


def are_astray(found: Callable[[int], Sequence[Neuron]], edits: Edits) -> bool:
    """Whether most labels that should lie on a found neuron do not, as another recording's."""
    lost = [
        row == NEW
        for t, volume in edits.items()
        for neuron, row in zip(volume.neurons, _rows_meant(found(t), volume), strict=False)
        if neuron.place == Place.DETECTED
    ]
    return 2 * sum(lost) > len(lost)


@dataclass(frozen=True)
class Edited:
    tables: NeuronTables  # with the person's ids and the guesses that are left
    anchors: Array  # (N,) whether the person answers for the id
    before: Array  # (N,) the id that the neuron had, or UNKNOWN
    touched: set[int]  # ids that were given, taken away or moved in some volume


def _numbered(neurons: pd.DataFrame, new: Array, earlier: NeuronTables) -> pd.Series:
    """New neurons get numbers that no region has, or they would inherit a deleted one's."""
    linked = [f[["t", "neuron"]] for f in (earlier.neurons, earlier.regions) if f is not None]
    highest = neurons["t"].map(pd.concat(linked).groupby("t")["neuron"].max()).fillna(-1)
    fresh = highest + pd.Series(new).groupby(neurons["t"]).cumsum()
    return neurons["neuron"].mask(new, fresh).astype(np.int64)


def edited_tables(tables: NeuronTables, edits: Edits) -> Edited:
    """Rows keep their order, and added or moved neurons, which have no regions, follow theirs."""
    if "t" not in tables.neurons:
        raise CenderError("labels= belong to volumes of one animal, so the input needs a t column.")
    earlier, by_volume = tables.neurons.reset_index(drop=True), rows_by_volume(tables.neurons)
    untouched = np.flatnonzero(~earlier["t"].isin(edits))
    changed, sources, places, times, touched = list[Neuron](), [], [], [], set[int]()
    for t, volume in edits.items():
        rows = by_volume.get(t, np.empty(0, int))
        found = neurons_in(earlier.iloc[rows])
        pairs = overlaid(found, volume)
        last = rows[-1] if len(rows) else np.count_nonzero(earlier["t"] < t) - 1
        changed += [neuron for neuron, _ in pairs]
        sources += [NEW if row == NEW else rows[row] for _, row in pairs]
        places += [last + 0.5 if row == NEW else rows[row] for _, row in pairs]
        times += [t] * len(pairs)
        same = {n.id for n, row in pairs if row != NEW and n.id == found[row].id}
        touched |= {n.id for n in found} - same | {n.id for n, _ in pairs if n.is_anchor}

    source, own = np.r_[untouched, sources].astype(int), slice(len(untouched), None)
    neurons = earlier.reindex(source).reset_index(drop=True)
    before = neurons["id"].fillna(UNKNOWN).to_numpy(np.int64, copy=True)
    neurons["confidence"] = _numbers(neurons, ["confidence"])[:, 0]
    neurons.loc[own, ["t", "id"]] = np.column_stack([times, [n.id for n in changed]])
    neurons.loc[own, XYZ] = positions_of(changed)
    neurons.loc[own, "confidence"] = np.array([n.confidence for n in changed], float)
    if set(ELLIPSOID) <= set(neurons):
        shapes = [neuron.ellipsoid or [np.nan] * len(ELLIPSOID) for neuron in changed]
        neurons[ELLIPSOID] = _numbers(neurons, ELLIPSOID)
        neurons.loc[own, ELLIPSOID] = np.reshape(shapes, (-1, len(ELLIPSOID)))
    neurons = neurons.astype({"t": np.int64, "id": np.int64})
    if has_neuron_numbers(earlier):
        neurons["neuron"] = _numbered(neurons, source == NEW, tables)
    anchors = np.r_[np.zeros(len(untouched)), [n.is_anchor for n in changed]].astype(bool)
    order = np.lexsort([neurons["t"], np.r_[untouched, places]])
    tables = replace(tables, neurons=neurons.iloc[order].reset_index(drop=True))
    tables = with_axes(tables, corrected_axes(edits))
    return Edited(tables, anchors[order], before[order], touched - {UNKNOWN})
