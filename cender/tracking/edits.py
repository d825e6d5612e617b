"""A person's edits laid over the neurons that cender found. The window and the tracker share it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from cender.core.edits import SAME_POSITION_UM, Edits, Neuron, Origin, Position, VolumeEdits
from cender.core.errors import CenderError
from cender.core.types import UNKNOWN, Array
from cender.geometry.assignment import match_by_gain
from cender.io.edits import collect_edited_axes
from cender.io.tables import (
    ELLIPSOID,
    XYZ,
    NeuronTables,
    has_neuron_numbers,
    replace_axes,
    rows_by_volume,
)

SAME_NUCLEUS_UM = 2.0  # µm between a label and a detection that was not made from it
NEW = -1
"""In place of a row: the neuron is none of those that were found."""


def _numeric_columns(rows: pd.DataFrame, columns: list[str]) -> Array:
    return rows.reindex(columns=columns).apply(pd.to_numeric, errors="coerce").to_numpy(float)


def rows_to_neurons(rows: pd.DataFrame) -> list[Neuron]:
    """One volume's rows of a points table, with their ids as guesses."""
    confidence, ellipsoids = (
        _numeric_columns(rows, ["confidence"])[:, 0],
        _numeric_columns(rows, ELLIPSOID),
    )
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


def stack_positions(neurons: Sequence[Neuron]) -> Array:
    return np.reshape([neuron.position for neuron in neurons], (-1, 3))


def _match_edits(found: Sequence[Neuron], edits: VolumeEdits) -> Array:
    """For each edited neuron and then each deleted one, its row of `found`, or NEW."""
    spots: list[Position] = [*(neuron.position for neuron in edits.neurons), *edits.deleted]
    distances = cdist(np.reshape(spots, (-1, 3)), stack_positions(found))
    places = np.array([*(n.place for n in edits.neurons), *[""] * len(edits.deleted)], str)
    rows = np.full(len(spots), NEW)

    def claim(who: Array, radius: float) -> None:
        gain = (radius - distances) * (who & (rows == NEW))[:, None]
        gain[:, rows[rows != NEW]] = 0
        claiming, claimed = match_by_gain(gain.clip(0))
        rows[claiming] = claimed

    claim(places != "", SAME_POSITION_UM)
    claim(places == "", SAME_POSITION_UM)
    # Edits of another detector's neurons fit none of these exactly.
    others = (rows == NEW).all() and np.isin(places, [Origin.DETECTED, Origin.MOVED]).any()
    claim(
        np.full(len(rows), others) & (places != "") | (places == Origin.DETECTED), SAME_NUCLEUS_UM
    )
    claim(np.full(len(rows), others), SAME_NUCLEUS_UM)
    return rows


def apply_volume_edits(found: Sequence[Neuron], edits: VolumeEdits) -> list[tuple[Neuron, int]]:
    """The volume as edited: each neuron with its row of `found`, in that order, then the NEW."""
    rows = _match_edits(found, edits).tolist()
    claimed = set(rows)
    neurons = [] if edits.checked else [(n, r) for r, n in enumerate(found) if r not in claimed]
    for neuron, row in zip(edits.neurons, rows, strict=False):
        if row != NEW and not neuron.has_fixed_id:  # the results have the newer guess
            neuron = replace(neuron, id=found[row].id, confidence=found[row].confidence)
        neurons.append((neuron, row))
    neurons.sort(key=lambda it: len(found) if it[1] == NEW else it[1])
    taken = {neuron.id for neuron in edits.neurons if neuron.has_fixed_id}
    for index, (neuron, row) in enumerate(neurons):
        if not neuron.has_fixed_id and neuron.id in taken:
            neurons[index] = replace(neuron, id=UNKNOWN, confidence=None), row
        taken.add(neuron.id)
    return neurons


def are_misplaced(found: Callable[[int], Sequence[Neuron]], edits: Edits) -> bool:
    """Whether most labels that should lie on a found neuron do not, as another recording's."""
    lost = [
        row == NEW
        for t, volume in edits.items()
        for neuron, row in zip(volume.neurons, _match_edits(found(t), volume), strict=False)
        if neuron.place == Origin.DETECTED
    ]
    return 2 * sum(lost) > len(lost)


@dataclass(frozen=True)
class EditedTables:
    tables: NeuronTables  # with the person's ids and the guesses that are left
    fixed: Array  # (N,) whether the person answers for the id
    earlier_ids: Array  # (N,) the id that the neuron had, or UNKNOWN
    changed_ids: set[int]  # ids that were given, taken away or moved in some volume


def _number_new_neurons(neurons: pd.DataFrame, new: Array, earlier: NeuronTables) -> pd.Series:
    """New neurons get numbers that no region has, or they would inherit a deleted one's."""
    linked = [f[["t", "neuron"]] for f in (earlier.neurons, earlier.regions) if f is not None]
    highest = neurons["t"].map(pd.concat(linked).groupby("t")["neuron"].max()).fillna(-1)
    fresh = highest + pd.Series(new).groupby(neurons["t"]).cumsum()
    return neurons["neuron"].mask(new, fresh).astype(np.int64)


def apply_edits(tables: NeuronTables, edits: Edits) -> EditedTables:
    """Rows keep their order, and added or moved neurons, which have no regions, follow theirs."""
    if "t" not in tables.neurons:
        raise CenderError("labels= belong to volumes of one animal, so the input needs a t column.")
    earlier, by_volume = tables.neurons.reset_index(drop=True), rows_by_volume(tables.neurons)
    untouched = np.flatnonzero(~earlier["t"].isin(edits))
    changed, sources, places, times, touched = list[Neuron](), [], [], [], set[int]()
    for t, volume in edits.items():
        rows = by_volume.get(t, np.empty(0, int))
        found = rows_to_neurons(earlier.iloc[rows])
        pairs = apply_volume_edits(found, volume)
        last = rows[-1] if len(rows) else np.count_nonzero(earlier["t"] < t) - 1
        changed += [neuron for neuron, _ in pairs]
        sources += [NEW if row == NEW else rows[row] for _, row in pairs]
        places += [last + 0.5 if row == NEW else rows[row] for _, row in pairs]
        times += [t] * len(pairs)
        same = {n.id for n, row in pairs if row != NEW and n.id == found[row].id}
        touched |= {n.id for n in found} - same | {n.id for n, _ in pairs if n.has_fixed_id}

    source, own = np.r_[untouched, sources].astype(int), slice(len(untouched), None)
    neurons = earlier.reindex(source).reset_index(drop=True)
    before = neurons["id"].fillna(UNKNOWN).to_numpy(np.int64, copy=True)
    neurons["confidence"] = _numeric_columns(neurons, ["confidence"])[:, 0]
    neurons.loc[own, ["t", "id"]] = np.column_stack([times, [n.id for n in changed]])
    neurons.loc[own, XYZ] = stack_positions(changed)
    neurons.loc[own, "confidence"] = np.array([n.confidence for n in changed], float)
    if set(ELLIPSOID) <= set(neurons):
        shapes = [neuron.ellipsoid or [np.nan] * len(ELLIPSOID) for neuron in changed]
        neurons[ELLIPSOID] = _numeric_columns(neurons, ELLIPSOID)
        neurons.loc[own, ELLIPSOID] = np.reshape(shapes, (-1, len(ELLIPSOID)))
    neurons = neurons.astype({"t": np.int64, "id": np.int64})
    if has_neuron_numbers(earlier):
        neurons["neuron"] = _number_new_neurons(neurons, source == NEW, tables)
    anchors = np.r_[np.zeros(len(untouched)), [n.has_fixed_id for n in changed]].astype(bool)
    order = np.lexsort([neurons["t"], np.r_[untouched, places]])
    tables = replace(tables, neurons=neurons.iloc[order].reset_index(drop=True))
    tables = replace_axes(tables, collect_edited_axes(edits))
    return EditedTables(tables, anchors[order], before[order], touched - {UNKNOWN})
