"""The second stage of a run: giving each neuron the same id in every volume."""

import logging
from functools import partial

import pandas as pd

from cender.config import Config
from cender.core.edits import Edits
from cender.core.methods import TrackerSettings
from cender.core.results import Results
from cender.core.types import UNKNOWN
from cender.execution.resuming import StepCache
from cender.execution.steps import Step
from cender.inputs.checks import warn_if_misplaced
from cender.inputs.provenance import is_unedited, load_marks_used
from cender.inputs.recording import measured_channels
from cender.inputs.table import TableSource
from cender.io.tables import NeuronTables
from cender.pipeline.extract import calibrate_recording
from cender.store.digests import table_digest
from cender.traces.calibration import Calibration
from cender.tracking.base import Optics, Tracker
from cender.tracking.images.from_marks import follow_step
from cender.tracking.images.marks import (
    ABSENT,
    START,
    add_names,
    assign_roles,
    complete_marks,
    labels_to_table,
)
from cender.tracking.tables import track_step, track_table, track_with_edits
from cender.training.devices import resolve_device

log = logging.getLogger(__name__)


def track_recording(
    steps: StepCache,
    tracker: Tracker,
    detected: NeuronTables | None,
    source: TableSource | None,
    edits: Edits | None,
    config: Config,
) -> Results:
    """Track the `detected` neurons, which were loaded from `source` if the user gave them.

    Only a tracker that reads the images can start from `edits` alone.
    """
    if tracker.reads_images:
        marks = _choose_marks(detected, source, edits or {}, tracker.settings)
        if source is not None or edits is not None:
            present = marks[marks["role"] != ABSENT]
            warn_if_misplaced(steps.recording, present, config.channels.reference)
        return _follow_marks(steps, tracker, marks, config)
    assert detected is not None
    if source is not None:
        warn_if_misplaced(steps.recording, detected.neurons, config.channels.reference)
    if source is not None or edits is not None:
        return track_given(tracker, detected, source, edits, config, len(steps.recording))
    name = f"tracked-{table_digest(detected.neurons)[:16]}"
    step = Step(name, partial(track_step, detected, tracker, config.seed))
    return Results(**steps.run([step], "Tracking")[0], ids_from=tracker.ids_from)


def track_given(
    tracker: Tracker,
    tables: NeuronTables,
    source: TableSource | None,
    edits: Edits | None,
    config: Config,
    length: int | None = None,
) -> Results:
    """Track the user's table, or neurons that the user has edited. `length` is the recording's."""
    device = resolve_device(config.device)
    if edits is not None:
        return track_with_edits(tables, edits, tracker, device, config.seed, length)
    retracking = source is not None and is_unedited(source)
    return track_table(tables, tracker, device, config.seed, length, retracking)


def _choose_marks(
    detected: NeuronTables | None,
    source: TableSource | None,
    edits: Edits,
    settings: TrackerSettings,
) -> pd.DataFrame:
    """Earlier results bring the marks that they had; the user's own table is all marks."""
    if detected is None:
        log.warning("Only the labels' neurons are followed. To correct results, add neurons=.")
        table, edits = labels_to_table(edits), {}
    else:
        table = detected.neurons
    if source is None:
        marks = assign_roles(table, corrections=True)
    elif not settings.anchors:
        table = table.assign(id=UNKNOWN)
        marks = assign_roles(table, corrections=False)
    elif (marks := load_marks_used(source)) is None:
        marks = assign_roles(table, corrections=not is_unedited(source))
    return complete_marks(marks, table, edits, settings.name)


def _follow_marks(
    steps: StepCache, tracker: Tracker, marks: pd.DataFrame, config: Config
) -> Results:
    recording, measures = steps.recording, tracker.measures(config.traces)
    channels = measured_channels(recording, config.channels)
    if not measures:  # the channels are then aligned afterwards, and from more volumes than one
        channels = {"reference": channels["reference"]}
    calibration = calibrate_recording(steps, marks[marks["role"] == START], channels, config)
    optics = Optics(recording.voxel_size, Calibration.from_table(calibration), config.traces)
    task = partial(follow_step, marks, tracker, optics, channels)
    step = Step(f"followed-{table_digest(marks)[:16]}", task, len(recording))
    tables = steps.run([step], "Tracking")[0]
    tables |= {"neurons": add_names(tables["neurons"], marks), "marks_used": marks}
    return Results(
        **tables, calibration=calibration if measures else None, ids_from=tracker.ids_from
    )
