"""What a tracker that reads the images starts from: one volume's neurons, and any corrections."""

import logging
from functools import partial

import numpy as np
import pandas as pd

from cender.config import Config
from cender.core.edits import Edits
from cender.core.errors import CenderError
from cender.core.types import UNKNOWN
from cender.execution.steps import Step, StepCache
from cender.inputs.checks import warn_if_misplaced
from cender.inputs.edits import load_edits
from cender.inputs.provenance import is_unedited, load_marks_used
from cender.inputs.table import TableSource, load_for_recording
from cender.io.grid import Grid
from cender.io.tables import ELLIPSOID, XYZ, NeuronTables
from cender.pipeline.detecting import Detector
from cender.pipeline.stages import detect_chunk
from cender.tracking.edits import apply_edits

MAX_STARTING_VOLUMES = 20  # volumes at the start, which may be dark
START, CORRECTION, ABSENT = "start", "correction", "absent"
KEPT_COLUMNS = ["t", "id", *XYZ, "role", "name", *ELLIPSOID]

log = logging.getLogger(__name__)


def _first_detected(work: StepCache, detector: Detector, config: Config) -> pd.DataFrame:
    tried = range(min(MAX_STARTING_VOLUMES, len(work.recording)))
    for t in tried:
        step = Step(
            f"detected-{t}-{t + 1}", partial(detect_chunk, range(t, t + 1), detector, config)
        )
        if len(neurons := work.tables([step], "Detecting")[0]["neurons"]):
            return neurons
    raise CenderError(
        f"No neuron was found in the first {len(tried)} volume(s) of {work.recording.name}; check "
        "channels.reference, axes= and voxel_size=, or mark the neurons and give them as neurons=."
    )


def _assign_roles(table: pd.DataFrame, corrections: bool) -> pd.DataFrame:
    """The first volume's rows, and any later ones that are `corrections`."""
    first = table["t"] == table["t"].min()
    return table.assign(role=np.where(first, START, CORRECTION))[first | corrections]


def _apply_edits_to_marks(marks: pd.DataFrame, shown: pd.DataFrame, edits: Edits) -> pd.DataFrame:
    """`shown` are the neurons that the person edited."""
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


def _keys(table: pd.DataFrame) -> pd.MultiIndex:
    return pd.MultiIndex.from_frame(table[["t", "id"]])


def start_volume(marks: pd.DataFrame) -> int:
    return int(marks.loc[marks["role"] == START, "t"].min())


def _number_marks(marks: pd.DataFrame) -> pd.DataFrame:
    """Each neuron of the start gets an id. Other marks must have one of those, or its name."""
    first, ids = (marks["role"] == START).to_numpy(), marks["id"].to_numpy(np.int64, copy=True)
    unnamed = first & (ids == UNKNOWN)
    ids[unnamed] = ids.max() + 1 + np.arange(unnamed.sum())
    if "name" in marks:
        names = marks["name"].replace("", None)
        by_name = pd.Series(ids, names)[first & names.notna().to_numpy()]
        by_name = by_name[~by_name.index.duplicated(keep=False)]
        ids = np.where(ids == UNKNOWN, names.map(by_name).fillna(UNKNOWN).astype(np.int64), ids)
    if (strangers := ~np.isin(ids, ids[first])).any():
        log.warning(
            "%d mark(s), from t=%d, are left out: tracking starts at t=%d, which lacks their id.",
            *(strangers.sum(), marks["t"][strangers].min(), start_volume(marks)),
        )
    marks = marks.assign(id=ids)[~strangers]
    return marks[~_keys(marks).duplicated("last")].sort_values("t", kind="stable")


def marks_for(
    work: StepCache,
    detector: Detector | None,
    config: Config,
    neurons: TableSource | None,
    labels: TableSource | None,
) -> pd.DataFrame:
    """A points table with each mark's `role`. Earlier results bring the marks that they had."""
    recording, earlier = work.recording, None
    edits = {} if labels is None else load_edits(labels, config, Grid.from_recording(recording))
    if neurons is not None:
        table = load_for_recording(recording, neurons, config, timeless=True).tables.neurons
        earlier = load_marks_used(neurons) if config.tracker.anchors else None
    elif labels is not None:
        nothing = pd.DataFrame({"t": [0], "id": 0, **dict.fromkeys(XYZ, 0.0)})[:0]
        table, edits = apply_edits(NeuronTables(nothing), edits).tables.neurons, {}
        log.warning("Only the labels' neurons are followed. To correct results, add neurons=.")
    else:
        assert detector is not None
        table = _first_detected(work, detector, config)
    if neurons is not None and not config.tracker.anchors:
        table = table.assign(id=UNKNOWN)
    are_marks = neurons is None or (config.tracker.anchors and not is_unedited(neurons))
    marks = _assign_roles(table, are_marks) if earlier is None else earlier
    if edits and len(marks):
        marks = _apply_edits_to_marks(marks, table, edits)
    if not (marks["role"] == START).any():
        raise CenderError(f"tracker={config.tracker.name} has no neuron to start from; mark some.")
    marks = _number_marks(marks).reset_index(drop=True)
    if neurons is not None or labels is not None:
        warn_if_misplaced(recording, marks[marks["role"] != ABSENT], config.channels.reference)
    return marks[[name for name in KEPT_COLUMNS if name in marks]]
