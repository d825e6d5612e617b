"""cender run"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, overload

import numpy as np

from cender.core.errors import CenderError
from cender.core.paths import PathLike, as_path
from cender.core.types import Recording
from cender.io.tables import tables_of
from cender.pipeline.config import Config
from cender.pipeline.detecting import Detector
from cender.pipeline.extracting import extract_traces, measured_channels
from cender.pipeline.recordings import RecordingSource, open_recording
from cender.pipeline.results import TRACE_FILES, TRACK_FILES, Results, write_results
from cender.pipeline.stages import detect_neurons
from cender.pipeline.tracking import Tracker, track_neurons
from cender.report.page import OVERLAY, REPORT, write_report
from cender.training.devices import resolve_device
from cender.verbs.job import start
from cender.verbs.trained import Weights

RUN_FILES = (*TRACK_FILES, *TRACE_FILES, REPORT, OVERLAY)

log = logging.getLogger(__name__)


def analyse(recording: Recording, detector: Detector, tracker: Tracker, config: Config) -> Results:
    measured_channels(recording, config.channels)  # a wrong channel should fail before the work
    device = resolve_device(config.device)
    detected = tables_of(detect_neurons(recording, detector, config, device))
    tracked = track_neurons(detected, tracker, device, config.seed, len(recording))
    traces, intensities = extract_traces(recording, tracked.neurons, tracked.filled, config)
    return replace(tracked, traces=traces, intensities=intensities)


def write_run(folder: Path, results: Results, recording: Recording, config: Config) -> None:
    write_results(results, folder)
    unit = "ΔR/R0" if "activity" in measured_channels(recording, config.channels) else "ΔF/F0"
    write_report(folder, recording, results.neurons, results.traces, unit, config)


def _run_one(
    input: RecordingSource,
    out: PathLike | None,
    model: PathLike | None,
    settings: Mapping[str, Any],
) -> Results:
    weights = Weights(model)
    with (
        start("run", settings, weights.choices) as job,
        open_recording(input, job.config) as recording,
    ):
        detector, tracker = weights.detector(job), weights.tracker(job)
        facts: dict[str, Any] = {"model": weights.used, "ids_from": tracker.ids_from}
        output = job.optional_output(out, RUN_FILES, {"input": input}, recording=recording, **facts)
        results = analyse(recording, detector, tracker, job.config)
        if output:
            with output.writing() as folder:
                write_run(folder, results, recording, job.config)
    return results


def _run_many(
    inputs: Sequence[RecordingSource],
    out: PathLike | None,
    model: PathLike | None,
    settings: Mapping[str, Any],
) -> list[Results]:
    paths = [
        Path(str(index)) if isinstance(source, np.ndarray) else as_path(source)
        for index, source in enumerate(inputs)
    ]
    if not paths or len({path.stem.lower() for path in paths}) < len(paths):
        raise CenderError("input= needs recordings with different names: each gets its own folder.")
    with start("run", settings, Weights(model).choices):
        pass  # a bad setting or model is reported once, not for each recording
    finished, failed = [], []
    for source, path in zip(inputs, paths, strict=True):
        try:
            folder = None if out is None else as_path(out) / path.stem
            finished.append(_run_one(source, folder, model, settings))
        except (CenderError, OSError) as error:
            log.error("%s", error)
            failed.append(path.name)
    if failed:
        raise CenderError(f"{len(failed)} of {len(paths)} recordings failed: {', '.join(failed)}.")
    return finished


@overload
def run(
    input: RecordingSource,
    *,
    out: PathLike | None = ...,
    model: PathLike | None = ...,
    **settings: Any,
) -> Results: ...
@overload
def run(
    input: list[RecordingSource],
    *,
    out: PathLike | None = ...,
    model: PathLike | None = ...,
    **settings: Any,
) -> list[Results]: ...
def run(
    input: RecordingSource | list[RecordingSource],
    *,
    out: PathLike | None = None,
    model: PathLike | None = None,
    **settings: Any,
) -> Results | list[Results]:
    """Detect, track and extract. Each of a list gets a folder in `out`, by name or index."""
    if isinstance(input, list | tuple):
        return _run_many(input, out, model, settings)
    return _run_one(input, out, model, settings)
