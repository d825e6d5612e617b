"""Applying a person's edits to the neurons that cender found, for the viewer and trackers."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from cender.core.edits import (
    SAME_NUCLEUS_UM,
    SAME_POSITION_UM,
    Edits,
    Neuron,
    Origin,
    Position,
    TrackEdit,
    VolumeEdits,
    find_edited_ids,
    get_track_edits,
    get_volume_edits,
)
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
from cender.tracking.track_edits import REMOVED, apply_track_edits, edit_table_ids, plan_track_edits

NEW = -1  # in place of a row, for a neuron that is none of those that were found

log = logging.getLogger(__name__)


def _numeric_columns(rows: pd.DataFrame, columns: list[str]) -> Array:
    return rows.reindex(columns=columns).apply(pd.to_numeric, errors="coerce").to_numpy(float)


def rows_to_neurons(rows: pd.DataFrame) -> list[Neuron]:
    """Convert one volume's rows of a points table to neurons, whose ids count as guesses."""
    positions, ids = rows[XYZ].to_numpy(float).tolist(), rows["id"].tolist()
    confidences = _numeric_columns(rows, ["confidence"])[:, 0]
    shapes = _numeric_columns(rows, ELLIPSOID)
    return [
        Neuron(
            tuple(position),
            id,
            confidence=None if id == UNKNOWN or np.isnan(confidence) else float(confidence),
            ellipsoid=tuple(shape.tolist()) if np.isfinite(shape).all() else None,
        )
        for position, id, confidence, shape in zip(positions, ids, confidences, shapes, strict=True)
    ]


def stack_positions(neurons: Sequence[Neuron]) -> Array:
    return np.reshape([neuron.position for neuron in neurons], (-1, 3))


def edit_neuron_ids(edits: Sequence[TrackEdit], t: int, neurons: Sequence[Neuron]) -> list[Neuron]:
    """Return one volume's neurons with their ids after the track edits, which may be REMOVED."""
    ids = np.array([neuron.id for neuron in neurons], np.int64)
    confidence = np.array([neuron.confidence for neuron in neurons], float)
    ids = apply_track_edits(edits, np.full(len(ids), t), ids, confidence)
    pairs = zip(neurons, ids.tolist(), strict=True)
    return [neuron if neuron.id == id else replace(neuron, id=id) for neuron, id in pairs]


def _match_edits(found: Sequence[Neuron], edits: VolumeEdits) -> Array:
    """Return the row of `found`, or NEW, for each edited neuron and then each deleted one."""
    positions: list[Position] = [*(neuron.position for neuron in edits.neurons), *edits.deleted]
    distances = cdist(np.reshape(positions, (-1, 3)), stack_positions(found))
    origins = np.array([*(n.place for n in edits.neurons), *[""] * len(edits.deleted)], str)
    rows = np.full(len(positions), NEW)

    def claim(eligible: Array, radius: float) -> None:
        gain = (radius - distances) * (eligible & (rows == NEW))[:, None]
        gain[:, rows[rows != NEW]] = 0
        claiming, claimed = match_by_gain(gain.clip(0))
        rows[claiming] = claimed

    claim(origins != "", SAME_POSITION_UM)
    claim(origins == "", SAME_POSITION_UM)
    # Edits of another detector's neurons fit none of these exactly.
    foreign = (rows == NEW).all() and np.isin(origins, [Origin.DETECTED, Origin.MOVED]).any()
    claim(foreign & (origins != "") | (origins == Origin.DETECTED), SAME_NUCLEUS_UM)
    claim(np.full(len(rows), foreign), SAME_NUCLEUS_UM)
    return rows


def apply_volume_edits(found: Sequence[Neuron], edits: VolumeEdits) -> list[tuple[Neuron, int]]:
    """Return each neuron of the edited volume with its row of `found`, in order; NEW ones last.

    A neuron that a track edit has REMOVED stays only if the volume's own edits list it.
    """
    rows = _match_edits(found, edits).tolist()
    claimed = {*rows, *(row for row, neuron in enumerate(found) if neuron.id == REMOVED)}
    neurons = [] if edits.checked else [(n, r) for r, n in enumerate(found) if r not in claimed]
    for neuron, row in zip(edits.neurons, rows, strict=False):
        if row != NEW and not neuron.has_fixed_id and found[row].id != REMOVED:
            # The results have the newer guess.
            neuron = replace(neuron, id=found[row].id, confidence=found[row].confidence)
        neurons.append((neuron, row))
    neurons.sort(key=lambda pair: len(found) if pair[1] == NEW else pair[1])
    taken = {neuron.id for neuron in edits.neurons if neuron.has_fixed_id}
    for index, (neuron, row) in enumerate(neurons):
        if not neuron.has_fixed_id and neuron.id in taken:
            neurons[index] = replace(neuron, id=UNKNOWN, confidence=None), row
        taken.add(neuron.id)
    return neurons


def are_misplaced(found: Callable[[int], Sequence[Neuron]], edits: Edits) -> bool:
    """Whether most labels of detected neurons lie on none, as if from another recording."""
    lost = [
        row == NEW
        for t, volume in get_volume_edits(edits).items()
        for neuron, row in zip(volume.neurons, _match_edits(found(t), volume), strict=False)
        if neuron.place == Origin.DETECTED
    ]
    return 2 * sum(lost) > len(lost)


@dataclass(frozen=True)
class EditedTables:
    tables: NeuronTables  # with the person's ids and the guesses that are left
    fixed: Array  # (N,) whether the person gave or cleared the id
    earlier_ids: Array  # (N,) the id that the neuron had after the track edits, or UNKNOWN
    changed_ids: set[int]  # ids that were given, taken away or moved in some volume
    edited_track_ids: set[int]  # ids of tracks that were renamed, merged, split or swapped
    deleted_track_ids: set[int]  # no neuron may get one of these again


def _number_new_neurons(neurons: pd.DataFrame, new: Array, earlier: NeuronTables) -> pd.Series:
    """New neurons get numbers that no region has, or they would inherit a deleted one's."""
    linked = [f[["t", "neuron"]] for f in (earlier.neurons, earlier.regions) if f is not None]
    highest = neurons["t"].map(pd.concat(linked).groupby("t")["neuron"].max()).fillna(-1)
    fresh = highest + pd.Series(new).groupby(neurons["t"]).cumsum()
    return neurons["neuron"].mask(new, fresh).astype(np.int64)


def _edit_tracks(neurons: pd.DataFrame, edits: Edits, warn: bool) -> pd.DataFrame:
    """Return all rows, with their ids after the track edits that they do not have built in."""
    plan = plan_track_edits(neurons, edits)
    if warn and plan.warning:
        log.warning("%s", plan.warning)
    return neurons.assign(id=edit_table_ids(plan.pending, neurons)).reset_index(drop=True)


def apply_edits(tables: NeuronTables, edits: Edits, warn: bool = True) -> EditedTables:
    """Apply the edits. Rows keep their order; added or moved neurons come last in their volume."""
    if "t" not in tables.neurons:
        raise CenderError("labels= belong to volumes of one animal, so the input needs a t column.")
    earlier, by_volume = _edit_tracks(tables.neurons, edits, warn), rows_by_volume(tables.neurons)
    untouched = np.flatnonzero(~earlier["t"].isin(edits) & (earlier["id"] != REMOVED))
    changed, sources, sort_keys, times, touched = list[Neuron](), [], [], [], set[int]()
    for t, volume in get_volume_edits(edits).items():
        rows = by_volume.get(t, np.empty(0, int))
        found = rows_to_neurons(earlier.iloc[rows])
        pairs = apply_volume_edits(found, volume)
        last = rows[-1] if len(rows) else np.count_nonzero(earlier["t"] < t) - 1
        changed += [neuron for neuron, _ in pairs]
        sources += [NEW if row == NEW else rows[row] for _, row in pairs]
        sort_keys += [last + 0.5 if row == NEW else rows[row] for _, row in pairs]
        times += [t] * len(pairs)
        same = {n.id for n, row in pairs if row != NEW and n.id == found[row].id}
        touched |= {n.id for n in found} - same | {n.id for n, _ in pairs if n.has_fixed_id}

    source, edited = np.r_[untouched, sources].astype(int), slice(len(untouched), None)
    neurons = earlier.reindex(source).reset_index(drop=True)
    earlier_ids = neurons["id"].fillna(UNKNOWN).to_numpy(np.int64).clip(UNKNOWN)
    neurons["confidence"] = _numeric_columns(neurons, ["confidence"])[:, 0]
    neurons.loc[edited, ["t", "id"]] = np.column_stack([times, [n.id for n in changed]])
    neurons.loc[edited, XYZ] = stack_positions(changed)
    neurons.loc[edited, "confidence"] = np.array([n.confidence for n in changed], float)
    if set(ELLIPSOID) <= set(neurons):
        shapes = [neuron.ellipsoid or [np.nan] * len(ELLIPSOID) for neuron in changed]
        neurons[ELLIPSOID] = _numeric_columns(neurons, ELLIPSOID)
        neurons.loc[edited, ELLIPSOID] = np.reshape(shapes, (-1, len(ELLIPSOID)))
    neurons = neurons.astype({"t": np.int64, "id": np.int64})
    if has_neuron_numbers(earlier):
        neurons["neuron"] = _number_new_neurons(neurons, source == NEW, tables)
    fixed = np.r_[np.zeros(len(untouched)), [n.has_fixed_id for n in changed]].astype(bool)
    order = np.lexsort([neurons["t"], np.r_[untouched, sort_keys]])
    tables = replace(tables, neurons=neurons.iloc[order].reset_index(drop=True))
    tables = replace_axes(tables, collect_edited_axes(edits))
    of_tracks, deleted = find_edited_ids(get_track_edits(edits))
    present = set(neurons["id"].unique().tolist())
    of_tracks, deleted = of_tracks & present, deleted - present
    touched -= {UNKNOWN, REMOVED}
    return EditedTables(tables, fixed[order], earlier_ids[order], touched, of_tracks, deleted)
