"""All stages of one recording in order, or those that the user's tables leave to be done."""

import logging
from dataclasses import replace

from cender.io.grid import Grid
from cender.pipeline.anchors import load_anchors
from cender.pipeline.config import Config
from cender.pipeline.detecting import Detector
from cender.pipeline.extracting import warn_if_off_nuclei
from cender.pipeline.following import followed
from cender.pipeline.inputs import TableSource, load_for
from cender.pipeline.marks import marks_for
from cender.pipeline.methods import MethodTracker
from cender.pipeline.provenance import is_as_tracked
from cender.pipeline.results import Results
from cender.pipeline.retracking import retrack
from cender.pipeline.stages import detected, measured, require_measurable, tracked
from cender.pipeline.steps import Work
from cender.pipeline.tracking import Tracker, track_neurons
from cender.trackers.protocol import Follower
from cender.training.devices import resolve_device

log = logging.getLogger(__name__)


def _from_tables(
    work: Work,
    detector: Detector | None,
    tracker: Tracker,
    config: Config,
    neurons: TableSource | None,
    labels: TableSource | None,
) -> Results:
    recording = work.recording
    edits = None if labels is None else load_anchors(labels, config, Grid.of(recording))
    if neurons is not None:
        tables = load_for(recording, neurons, config).tables
        warn_if_off_nuclei(recording, tables.neurons, config.channels.reference)
    else:
        assert detector is not None
        log.info("Detecting anew. To keep earlier neurons and their ids, add neurons=.")
        tables = detected(work, detector, config)
    how = tracker, resolve_device(config.device), config.seed, len(recording)
    if edits is not None:
        return retrack(tables, edits, *how)
    return track_neurons(tables, *how, retracking=neurons is not None and is_as_tracked(neurons))


def analysed(
    work: Work,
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
        results = tracked(work, detected(work, detector, config), tracker, config)
    else:
        results = _from_tables(work, detector, tracker, config, neurons, labels)
    traces = measured(work, results.neurons, results.filled, config, results.regions)
    return replace(results, **traces.tables())
