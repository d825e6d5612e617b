"""The rows of the labels table that edit whole tracks (docs/viewer.md)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cender.core.edits import TrackAction, TrackEdit, TrackPoint
from cender.core.types import UNKNOWN, Array
from cender.io.sheets import Sheet
from cender.io.tables import XYZ

TRACK = "track"  # in the column `place`
TRACK_HEADINGS = ["step", "action", "new_id", "from_t"]


def _get_new_id(edit: TrackEdit, id: int) -> int:
    """Return what the edit makes of one of its two ids."""
    return edit.id if edit.action == TrackAction.SWAP and id == edit.new_id else edit.new_id


def track_edits_to_cells(edits: Sequence[TrackEdit]) -> list[dict[str, object]]:
    """Return a row for each point of each edit."""
    return [
        dict(zip(XYZ, point.position, strict=True))
        | {"t": point.t, "id": point.id, "place": TRACK, "step": step, "action": edit.action}
        | {"new_id": None if edit.new_id == UNKNOWN else _get_new_id(edit, point.id)}
        | {"from_t": edit.start or None}
        for step, edit in enumerate(edits, 1)
        for point in edit.points
    ]


def _parse_optional(sheet: Sheet, column: str, if_empty: int) -> Array:
    if column not in sheet:
        return np.full(len(sheet.cells), if_empty)
    return sheet.whole_numbers(column, if_empty, if_empty)


def _parse_rows(sheet: Sheet) -> list[TrackEdit]:
    """Read each row as an edit with one point."""
    lacking = np.full(len(sheet.cells), "action" not in sheet)
    sheet.refuse(lacking, "place", "which needs a column action, with delete, rename or swap")
    actions = sheet.choices("action", [*TrackAction])
    t, ids = sheet.whole_numbers("t", 0), sheet.whole_numbers("id", 0)
    new_ids, starts = _parse_optional(sheet, "new_id", UNKNOWN), _parse_optional(sheet, "from_t", 0)
    deletes = actions == TrackAction.DELETE
    sheet.refuse(~deletes & (new_ids == UNKNOWN), "action", "which needs a new_id")
    extra = (new_ids != UNKNOWN) | (starts > 0)
    sheet.refuse(deletes & extra, "action", "which is for a whole track; empty new_id and from_t")
    sheet.refuse(t < starts, "t", "which is before from_t; give a point that the edit changes")
    positions = np.column_stack([sheet.numbers(axis) for axis in XYZ]).tolist()
    numbers = np.column_stack([t, ids, new_ids, starts]).tolist()
    return [
        TrackEdit(TrackAction(action), id, new_id, start, (TrackPoint(t, id, tuple(position)),))
        for action, (t, id, new_id, start), position in zip(
            actions, numbers, positions, strict=True
        )
    ]


def _join_rows(sheet: Sheet, rows: list[TrackEdit]) -> TrackEdit:
    """Join the rows of one step, of which any beyond the first only add points."""
    edit = next((row for row in rows if row.id != row.new_id), rows[0])
    same = np.full(len(rows), edit.id == edit.new_id)
    sheet.refuse(same, "new_id", "which the track has already; give another")
    differs = [
        row.id not in (edit.id, edit.new_id)
        or (row.action, row.start, row.new_id)
        != (edit.action, edit.start, _get_new_id(edit, row.id))
        for row in rows
    ]
    sheet.refuse(np.array(differs), "step", "which another edit has; give each edit its own")
    return replace(edit, points=tuple(row.points[0] for row in rows))


def read_track_edits(sheet: Sheet) -> tuple[TrackEdit, ...]:
    """Read the edits in the order of their steps. Rows without a step follow, one edit each."""
    if not len(sheet.cells):
        return ()
    rows, steps = _parse_rows(sheet), _parse_optional(sheet, "step", UNKNOWN)
    steps = np.where(steps == UNKNOWN, steps.max() + 1 + np.arange(len(steps)), steps)
    return tuple(
        _join_rows(replace(sheet, cells=sheet.cells.iloc[own]), [rows[row] for row in own])
        for _, own in sorted(pd.Series(steps).groupby(steps).indices.items())
    )
