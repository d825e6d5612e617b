"""What a tracker that reads the images starts from: one volume's neurons, and any corrections.

Marks are a points table with a `role` for each row.
"""

import logging

import numpy as np
import pandas as pd

from cender.core.edits import Edits, find_edited_ids, get_track_edits, get_volume_edits
from cender.core.errors import CenderError
from cender.core.types import UNKNOWN
from cender.io.tables import ELLIPSOID, XYZ, NeuronTables
from cender.tracking.edits import apply_edits
from cender.tracking.track_edits import REMOVED, edit_table_ids, plan_track_edits

START, CORRECTION, ABSENT = "start", "correction", "absent"
KEPT_COLUMNS = ["t", "id", *XYZ, "role", "name", *ELLIPSOID]

log = logging.getLogger(__name__)


def start_volume(marks: pd.DataFrame) -> int:
    return int(marks.loc[marks["role"] == START, "t"].min())


def _keys(table: pd.DataFrame) -> pd.MultiIndex:
    return pd.MultiIndex.from_frame(table[["t", "id"]])


def assign_roles(table: pd.DataFrame, corrections: bool) -> pd.DataFrame:
    """Keep the first volume's rows as the start, and later ones only if they are `corrections`."""
    first = table["t"] == table["t"].min()
    return table.assign(role=np.where(first, START, CORRECTION))[first | corrections]


def _apply_edits_to_marks(marks: pd.DataFrame, shown: pd.DataFrame, edits: Edits) -> pd.DataFrame:
    """Update the marks with the edits that a person made to the neurons `shown`."""
    edited, start = apply_edits(NeuronTables(shown), edits), start_volume(marks)
    now = edited.tables.neurons
    cleared = edited.fixed & (now["id"] == UNKNOWN)
    new = now[~cleared & (edited.fixed | (now["t"] == start)) & now["t"].isin(edits)]
    # An id that another took the place of is neither marked nor absent, and is sought again.
    still_there = _keys(now.assign(id=edited.earlier_ids)[~cleared]).union(_keys(new))
    named = shown[shown["t"].isin(edits) & (shown["id"] != UNKNOWN)]
    absent = named[~_keys(named).isin(still_there) & (named["t"] != start)]
    outdated = _keys(marks).isin(_keys(named).difference(_keys(now)))
    kept = marks[~outdated & ~((marks["t"] == start) & (start in edits))]
    new = new.assign(role=np.where(new["t"] == start, START, CORRECTION))
    marks = pd.concat([kept, new, absent.assign(role=ABSENT)], ignore_index=True)
    return marks[~_keys(marks).duplicated("last") | (marks["id"] == UNKNOWN)]


def _edit_tracks(
    marks: pd.DataFrame, shown: pd.DataFrame, edits: Edits, tracker: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the marks and the neurons `shown` after the edits of whole tracks."""
    plan = plan_track_edits(shown, edits)
    if late := [edit for edit in plan.pending if edit.start]:
        raise CenderError(
            f"tracker={tracker} follows each id from its first volume, so it cannot "
            f"{late[0].describe()}. Undo that edit or remove its rows from the labels, and "
            "correct the neurons in that one volume instead."
        )
    if plan.warning:
        log.warning("%s", plan.warning)
    # Of two merged marks, one that says where the neuron is outranks one that says it is absent.
    ranked = marks.assign(confidence=(marks["role"] != ABSENT).astype(float))
    marks = marks.assign(id=edit_table_ids(plan.pending, ranked))
    shown = shown.assign(id=edit_table_ids(plan.pending, shown))
    return marks[marks["id"] != REMOVED], shown[shown["id"] != REMOVED]


def _number_marks(marks: pd.DataFrame, deleted_ids: set[int]) -> pd.DataFrame:
    """Give each starting mark an id. Later marks must have one of those ids, or its name."""
    first, ids = (marks["role"] == START).to_numpy(), marks["id"].to_numpy(np.int64, copy=True)
    unnamed = first & (ids == UNKNOWN)
    ids[unnamed] = max([ids.max(), *deleted_ids]) + 1 + np.arange(unnamed.sum())
    if "name" in marks:
        names = marks["name"].replace("", None)
        by_name = pd.Series(ids, names)[first & names.notna().to_numpy()]
        by_name = by_name[~by_name.index.duplicated(keep=False)]
        ids = np.where(ids == UNKNOWN, names.map(by_name).fillna(UNKNOWN).astype(np.int64), ids)
    if (unknown := ~np.isin(ids, ids[first])).any():
        log.warning(
            "%d mark(s), from t=%d, are left out: tracking starts at t=%d, which lacks their id.",
            *(unknown.sum(), marks["t"][unknown].min(), start_volume(marks)),
        )
    marks = marks.assign(id=ids)[~unknown]
    return marks[~_keys(marks).duplicated("last")].sort_values("t", kind="stable")


def labels_to_table(edits: Edits) -> pd.DataFrame:
    """Return the edits' neurons as a table, for when there are no results to apply them to."""
    nothing = pd.DataFrame({"t": [0], "id": 0, **dict.fromkeys(XYZ, 0.0)})[:0]
    return apply_edits(NeuronTables(nothing), edits).tables.neurons


def complete_marks(
    marks: pd.DataFrame, shown: pd.DataFrame, edits: Edits, tracker: str
) -> pd.DataFrame:
    """Return the marks, each with an id, after a person's edits to the neurons `shown`."""
    marks, shown = _edit_tracks(marks, shown, edits, tracker)
    if (volumes := get_volume_edits(edits)) and (marks["role"] == START).any():
        marks = _apply_edits_to_marks(marks, shown, volumes)
    if not (marks["role"] == START).any():
        raise CenderError(f"tracker={tracker} has no neuron to start from; mark some.")
    marks = _number_marks(marks, find_edited_ids(get_track_edits(edits))[1]).reset_index(drop=True)
    return marks[[name for name in KEPT_COLUMNS if name in marks]]


def add_names(neurons: pd.DataFrame, marks: pd.DataFrame) -> pd.DataFrame:
    """Give each id the first name that any of its marks has."""
    if "name" not in marks:
        return neurons
    named = marks[marks["name"].fillna("") != ""].sort_values("t").drop_duplicates("id")
    return neurons.assign(name=neurons["id"].map(named.set_index("id")["name"]).fillna(""))
