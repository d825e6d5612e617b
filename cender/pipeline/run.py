"""All stages of one recording in order, or those that the user's tables leave to be done."""

import logging
from dataclasses import replace

from cender.config import Config
from cender.core.results import Results
from cender.execution.steps import StepCache
from cender.inputs.checks import warn_if_misplaced
from cender.inputs.edits import load_edits
from cender.inputs.provenance import is_unedited
from cender.inputs.table import TableSource, load_for_recording
from cender.io.grid import Grid
from cender.pipeline.detecting import Detector
from cender.pipeline.following import followed
from cender.pipeline.marks import marks_for
from cender.pipeline.methods import MethodTracker
from cender.pipeline.retracking import track_with_edits
from cender.pipeline.stages import (
    detect_recording,
    extract_traces,
    require_measurable,
    track_recording,
)
from cender.pipeline.tracking import Tracker, track_table
from cender.tracking.base import Follower
from cender.training.devices import resolve_device

log = logging.getLogger(__name__)


def _from_tables(
    work: StepCache,
    detector: Detector | None,
    tracker: Tracker,
    config: Config,
    neurons: TableSource | None,
    labels: TableSource | None,
) -> Results:
    recording = work.recording
    edits = None if labels is None else load_edits(labels, config, Grid.from_recording(recording))
    if neurons is not None:
        tables = load_for_recording(recording, neurons, config).tables
        warn_if_misplaced(recording, tables.neurons, config.channels.reference)
    else:
        assert detector is not None
        log.info("Detecting anew. To keep earlier neurons and their ids, add neurons=.")
        tables = detect_recording(work, detector, config)
    how = tracker, resolve_device(config.device), config.seed, len(recording)
    if edits is not None:
        return track_with_edits(tables, edits, *how)
    return track_table(tables, *how, retracking=neurons is not None and is_unedited(neurons))


def run_stages(
    work: StepCache,
    detector: Detector | None,
    tracker: Tracker,
    config: Config,
    neurons: TableSource | None = None,
    labels: TableSource | None = None,
) -> Results:
    """Earlier `neurons` take the place of the detector, and `labels` correct them."""
    require_measurable(work.recording, config)
    if isinstance(tracker, MethodTracker) and isinstance(tracker.method, Follower):
        marks = marks_for(work, detector, config, neurons, labels)
        return followed(work, marks, tracker.method, config)
    if neurons is None and labels is None and detector is not None:
        results = track_recording(work, detect_recording(work, detector, config), tracker, config)
    else:
        results = _from_tables(work, detector, tracker, config, neurons, labels)
    traces = extract_traces(work, results.neurons, results.filled, config, results.regions)
    return replace(results, **traces.tables())
