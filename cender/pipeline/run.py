"""A whole run of one recording: detect, track, follow, extract, and save with a report."""

import logging
import threading
from dataclasses import dataclass, replace
from typing import Any

from cender.core.paths import PathLike
from cender.core.results import Results
from cender.detection.base import Detector
from cender.execution.cluster import Cluster
from cender.execution.job import Job
from cender.execution.resuming import StepCache, open_steps
from cender.inputs.edits import load_edits
from cender.inputs.recording import RecordingSource, measured_channels, open_recording
from cender.inputs.table import TableSource, load_for_recording
from cender.io.grid import Grid
from cender.io.manifests import MEAN_FILES
from cender.io.tables import NeuronTables
from cender.pipeline.check import check_acquisition, require_trained_channel, use_channel_names
from cender.pipeline.detect import detect_first_volume, detect_recording
from cender.pipeline.extract import extract_traces, load_given_transform, require_measurable
from cender.pipeline.follow import follow_recording, should_follow
from cender.pipeline.track import track_recording
from cender.report.page import OVERLAY, REPORT, render_report
from cender.store.results import (
    MARKS_USED,
    TRACE_FILES,
    TRACK_FILES,
    read_results,
    save_results,
)
from cender.tracking.base import Tracker

RUN_FILES = (*TRACK_FILES, MARKS_USED, *MEAN_FILES, *TRACE_FILES, REPORT, OVERLAY)

log = logging.getLogger(__name__)
_drawing = threading.Lock()  # Matplotlib is not thread-safe


@dataclass(frozen=True)
class RunPlan:
    """What all the recordings of one command share."""

    job: Job
    detector: Detector | None  # None if `neurons` take its place
    tracker: Tracker
    weights_used: dict[str, Any]
    neurons: TableSource | None = None
    labels: TableSource | None = None
    cluster: Cluster | None = None
    keep_results: bool = True  # a long batch would fill the memory with them
    trained_channel: int | None = None  # the reference, when the detector was trained

    @property
    def facts(self) -> dict[str, Any]:
        """What results.yaml says of the methods."""
        return {"model": self.weights_used, "ids_from": self.tracker.ids_from}


def run_stages(plan: RunPlan, steps: StepCache) -> Results:
    """Check, detect, track, follow, extract. `neurons` replace detection; `labels` correct them."""
    config, recording, tracker = plan.job.config, steps.recording, plan.tracker
    require_measurable(recording, config)
    grid = Grid.from_recording(recording)
    edits = None if plan.labels is None else load_edits(plan.labels, config, grid)
    transform = load_given_transform(recording, config)
    findings, detection = check_acquisition(recording, plan.job, plan.neurons is None, transform)

    detected: NeuronTables | None
    if plan.neurons is not None:
        detected = load_for_recording(recording, plan.neurons, config, tracker.reads_images).tables
    elif tracker.reads_images:
        assert plan.detector
        detected = (
            detect_first_volume(steps, plan.detector, detection, config) if edits is None else None
        )
    else:
        assert plan.detector
        if edits is not None:
            log.info("Detecting anew. To keep earlier neurons and their ids, add neurons=.")
        detected = detect_recording(steps, plan.detector, detection, config)
    tracked = track_recording(steps, tracker, detected, plan.neurons, edits, config)
    if should_follow(config) and detected and not tracker.reads_images:
        tracked = follow_recording(
            steps, tracker, detected, tracked, edits, detection.granules, config
        )
    traces = extract_traces(steps, replace(tracked, findings=findings), config)
    return replace(tracked, **traces.tables(), findings=traces.findings)


def draw_report(job: Job, results: Results, steps: StepCache) -> dict[str, bytes]:
    """report.html and overlay.png, by name."""
    channels = measured_channels(steps.recording, job.config.channels)
    with _drawing:
        return render_report(
            steps.recording, results, channels, steps.skipped, job.result_settings(), {}
        )


def run_and_save(plan: RunPlan, source: RecordingSource, out: PathLike | None) -> Results | None:
    """Run the stages, or what a stopped run left of them, unless `out` has their results."""
    config = plan.job.config
    sources = {"input": source, "neurons": plan.neurons, "labels": plan.labels}
    with plan.job.part() as job, open_recording(source, config) as recording:
        job = use_channel_names(job, recording)
        require_trained_channel(plan.trained_channel, job, recording)
        plan = replace(plan, job=job)
        output = job.optional_output(out, RUN_FILES, sources, recording=recording, **plan.facts)
        if output and output.is_current:
            log.info("%s already holds these results.", output.path)
            return read_results(output.path, plan.tracker.ids_from) if plan.keep_results else None
        with open_steps(source, recording, config, plan.cluster, output) as steps:
            results = run_stages(plan, steps)
            if output:
                save_results(results, output, steps.skipped, draw_report(job, results, steps))
        steps.raise_if_skipped(results, output)
    return results if plan.keep_results else None
