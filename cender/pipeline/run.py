"""A whole run of one recording: detect, track, follow, extract, and save with a report."""

import logging
import threading
from dataclasses import dataclass, replace
from typing import Any

from cender.acquisition.check import DetectionPlan
from cender.core.edits import Edits
from cender.core.errors import list_some
from cender.core.paths import PathLike
from cender.core.results import Results
from cender.core.sections import SplitResults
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
from cender.pipeline.detect import (
    detect_first_volume,
    detect_recording,
)
from cender.pipeline.extract import extract_traces, load_given_transform, require_measurable
from cender.pipeline.identify import detect_and_identify, identify_whole
from cender.report.page import OVERLAY, REPORT, REPORT_COLUMNS, render_report
from cender.store.results import (
    MARKS_USED,
    TRACE_FILES,
    TRACK_FILES,
    read_results,
    save_results,
)
from cender.tracking.base import Tracker, list_taught_ids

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


def _find_neurons(
    plan: RunPlan, steps: StepCache, edits: Edits | None, detection: DetectionPlan
) -> NeuronTables | None:
    """Return what the tracker starts from. One that reads the images can do with `edits` alone."""
    config, reads_images = plan.job.config, plan.tracker.reads_images
    if plan.neurons is not None:
        return load_for_recording(steps.recording, plan.neurons, config, reads_images).tables
    assert plan.detector
    if reads_images:
        return (
            None
            if edits is not None
            else detect_first_volume(steps, plan.detector, detection, config)
        )
    log.info("Detecting anew. To keep earlier neurons and their ids, add neurons=.")
    return detect_recording(steps, plan.detector, detection, config)


def _warn_of_lost_ids(tracker: Tracker, tracked: SplitResults, has_labels: bool) -> None:
    """A model's id needs detections, so one that only a click or the mean image gave is lost."""
    taught, places = list_taught_ids(tracker), tracked.shared.mean_neurons
    lost = taught.difference(*(n["id"].unique().tolist() for n in tracked.pieces["neurons"]))
    if places is not None and (unfollowed := taught.difference(lost, places["id"])):
        log.warning(
            "The model's id(s) %s could not be told from a neighbour in the mean image, so they "
            "have samples only where they were detected. Check their labels.",
            list_some(sorted(unfollowed)),
        )
    if lost and not has_labels:
        log.warning(
            "The model's id(s) %s were found in no volume. If this is the recording that you "
            "labelled, add those labels as labels=, and they are followed from there.",
            list_some(sorted(lost)),
        )


def run_stages(plan: RunPlan, steps: StepCache) -> SplitResults:
    """Check, detect, track, follow, extract. `neurons` replace detection; `labels` correct them."""
    config, recording, tracker = plan.job.config, steps.recording, plan.tracker
    require_measurable(recording, config)
    grid = Grid.from_recording(recording)
    edits = None if plan.labels is None else load_edits(plan.labels, config, grid)
    transform = load_given_transform(recording, config)
    findings, detection = check_acquisition(recording, plan.job, plan.neurons is None, transform)
    if plan.neurons is None and edits is None and not tracker.reads_images:
        assert plan.detector
        tracked = detect_and_identify(steps, plan.detector, tracker, detection, config)
    else:
        found = _find_neurons(plan, steps, edits, detection)
        tracked = identify_whole(steps, tracker, found, plan.neurons, edits, detection, config)
    if tracker.labelled:
        _warn_of_lost_ids(tracker, tracked, edits is not None)
    return extract_traces(steps, tracked.with_shared(findings=findings), config)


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
            split = run_stages(plan, steps)
            if output:
                files = draw_report(job, split.join(REPORT_COLUMNS), steps)
                save_results(split.shared, output, steps.skipped, files, split.pieces)
            results = split.join() if plan.keep_results or not output else None
        steps.raise_if_skipped(results, output)
    return results if plan.keep_results else None
