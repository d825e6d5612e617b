"""Applying edits of whole tracks, of which re-tracked results have the first ones built in.

To repeat a swap would undo it. So each edit names a few points of its tracks, and the ids that the
results have at those points show how many of the edits were made already.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cender.core.edits import (
    SAME_NUCLEUS_UM,
    SAME_POSITION_UM,
    UNEDITED,
    Edits,
    IdSource,
    TrackAction,
    TrackEdit,
    TrackPoint,
    get_track_edits,
)
from cender.core.types import UNKNOWN, Array
from cender.io.tables import XYZ, rows_by_volume

REMOVED = -2  # in place of an id, for a neuron that a track edit deletes

# How much the id at a point counts. Re-tracking may have moved the neuron a little, but a near one
# may also be its neighbour. An id that the person gave there says least about the track.
EXACT, NEAR, GIVEN = 400, 20, 1


def map_ids(edit: TrackEdit, t: Array | int, ids: Array) -> Array:
    """Return the ids after one edit. After a merge, a volume may have one of them twice."""
    covered = np.asarray(t) >= edit.start
    new_id = REMOVED if edit.action == TrackAction.DELETE else edit.new_id
    mapped = np.where(covered & (ids == edit.id), new_id, ids)
    if edit.action == TrackAction.SWAP:
        mapped = np.where(covered & (ids == edit.new_id), edit.id, mapped)
    return mapped


def apply_track_edits(edits: Sequence[TrackEdit], t: Array, ids: Array, certainty: Array) -> Array:
    """Return each row's new id, or REMOVED. Of two merged rows in a volume, the surer one stays."""
    certainty = np.nan_to_num(certainty, nan=1.0)
    for edit in edits:
        before, ids = ids, map_ids(edit, t, ids)
        if edit.action == TrackAction.RENAME:
            rows = np.flatnonzero(ids == edit.new_id)
            rows = rows[np.lexsort([before[rows] != edit.new_id, -certainty[rows], t[rows]])]
            ids[rows[1:][np.diff(t[rows]) == 0]] = REMOVED
    return ids


def edit_table_ids(edits: Sequence[TrackEdit], neurons: pd.DataFrame) -> Array:
    """Return `apply_track_edits` for the rows of a points table."""
    confidence = pd.to_numeric(neurons.reindex(columns=["confidence"]).iloc[:, 0], errors="coerce")
    t, ids = (neurons[column].to_numpy(np.int64) for column in ("t", "id"))
    return apply_track_edits(edits, t, ids, confidence.to_numpy(float))


@dataclass(frozen=True)
class _Points:
    """The points of all track edits, and what some results have there. Each array is (N,)."""

    step: Array  # the index of the point's edit
    t: Array
    stated: Array  # its id just before that edit
    found: Array  # the id of the results' neuron there, or UNKNOWN
    weight: Array  # EXACT, NEAR or GIVEN; 0 if there is no neuron
    id_remains: Array  # whether the results have the stated id anywhere in that volume


def _is_given(point: TrackPoint, edits: Edits) -> bool:
    return any(
        neuron.naming == IdSource.GIVEN
        and np.linalg.norm(np.subtract(neuron.position, point.position)) < SAME_POSITION_UM
        for neuron in edits.get(point.t, UNEDITED).neurons
    )


def _look_up_points(neurons: pd.DataFrame, edits: Edits) -> _Points:
    points = [(step, p) for step, edit in enumerate(get_track_edits(edits)) for p in edit.points]
    neurons = neurons[neurons["t"].isin([point.t for _, point in points])]
    ids, positions = neurons["id"].to_numpy(np.int64), neurons[XYZ].to_numpy(float)
    by_volume, table = rows_by_volume(neurons), []
    for step, point in points:
        rows = by_volume.get(point.t, np.empty(0, int))
        distances = np.linalg.norm(positions[rows] - point.position, axis=1)
        found, weight = UNKNOWN, 0
        if (distance := distances.min(initial=np.inf)) < SAME_NUCLEUS_UM:
            found = ids[rows[distances.argmin()]]
            weight = EXACT if distance < SAME_POSITION_UM else NEAR
            weight = GIVEN if _is_given(point, edits) else weight
        table.append((step, point.t, point.id, found, weight, point.id in ids[rows]))
    return _Points(*np.array(table, np.int64).T)


def _compare_histories(edits: Sequence[TrackEdit], points: _Points) -> Array:
    """Return (edits + 1, points): whether each point fits, if the first so many are built in."""
    fits = np.zeros((len(edits) + 1, len(points.t)), bool)
    reached, expected = np.tile(points.found, (len(fits), 1)), points.stated
    for step, edit in enumerate(edits):
        own, past, ahead = points.step == step, points.step <= step, slice(step + 1)
        # An edit still to be made must meet its ids, and one that was made has left its own.
        fits[ahead, own] = reached[ahead, own] == points.stated[own]
        reached[ahead] = map_ids(edit, points.t, reached[ahead])
        expected = np.where(past, map_ids(edit, points.t, expected), expected)
        fits[step + 1, past] = (points.found == expected)[past]
    return fits


def _find_survivors(points: _Points, edits: Edits, reused: bool) -> Array:
    """Whether each point's neuron or id is still there, so that no edit can have deleted it.

    A volume's own edits may explain a neuron without an id, or bring an id back. So may a later
    track edit, if it has `reused` the id.
    """
    edited = np.isin(points.t, [*edits])
    has_neuron = (points.weight == EXACT) & ~(edited & (points.found == UNKNOWN))
    return has_neuron | (points.id_remains == 1) & ~edited & (not reused)


@dataclass(frozen=True)
class TrackEditPlan:
    """Which of the track edits some results still need."""

    pending: tuple[TrackEdit, ...] = ()
    left_out: tuple[TrackEdit, ...] = ()  # neither built in, nor of these results' tracks
    built_in: int = 0  # how many come before the first that may be pending
    has_tracks: bool = True  # false for new detections

    @property
    def warning(self) -> str | None:
        if not self.left_out:
            return None
        edit, point = self.left_out[0], self.left_out[0].points[0]
        if not self.has_tracks:
            return (
                f"{len(self.left_out)} edit(s) of whole tracks are left out, as new detections "
                f"have no tracks yet. The first is to {edit.describe()}. Your other labels still "
                "count. To apply these too, give the results that were edited as neurons=."
            )
        x, y, z = point.position
        return (
            f"{len(self.left_out)} edit(s) of whole tracks are left out, as these results have "
            f"other ids at their points. The first is to {edit.describe()}, and expects id "
            f"{point.id} at t={point.t}, x={x:g}, y={y:g}, z={z:g}. Give the results that were "
            "edited, or correct or remove those rows of the labels."
        )


def plan_track_edits(neurons: pd.DataFrame, edits: Edits) -> TrackEditPlan:
    if not (tracks := get_track_edits(edits)):
        return TrackEditPlan()
    if (neurons["id"] == UNKNOWN).all():
        return TrackEditPlan(left_out=tracks, has_tracks=False)
    points = _look_up_points(neurons, edits)
    fits = _compare_histories(tracks, points)
    # Points that were deleted fit nothing, so of equal answers the last is right.
    built_in = len(tracks) - int((fits @ points.weight)[::-1].argmax())
    pending, left_out, ids = [], [], points.found
    for step, edit in enumerate(tracks):
        own = (points.step == step) & (map_ids(edit, points.t, points.stated) != points.stated)
        if step < built_in:
            reused = any(edit.id in (later.id, later.new_id) for later in tracks[step + 1 :])
            if not fits[built_in, own].any() and _find_survivors(points, edits, reused)[own].any():
                left_out.append(edit)
        elif (ids == points.stated)[own].any():
            pending.append(edit)
            ids = map_ids(edit, points.t, ids)
        else:
            left_out.append(edit)
    return TrackEditPlan(tuple(pending), tuple(left_out), built_in)
