"""cender run"""

import logging
import threading
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, overload

from cender.config import flatten_settings
from cender.core.errors import CenderError
from cender.core.paths import PathLike, as_path
from cender.core.results import Results
from cender.execution.batch import expand_sources, process_each
from cender.execution.cluster import Cluster, open_cluster
from cender.execution.steps import StepCache
from cender.execution.worker import MAX_OPEN_RECORDINGS
from cender.inputs.provenance import inherit_settings
from cender.inputs.recording import RecordingSource, measured_channels, open_recording
from cender.inputs.table import TableSource
from cender.pipeline.run import run_stages
from cender.report.page import OVERLAY, REPORT, write_report
from cender.store.results import MARKS_USED, TRACE_FILES, TRACK_FILES, read_results
from cender.training.devices import resolve_device
from cender.verbs._job import Job, start_job
from cender.verbs._methods import MethodLoader
from cender.verbs._steps import choose_runner, run_and_save

RUN_FILES = (*TRACK_FILES, MARKS_USED, *TRACE_FILES, REPORT, OVERLAY)
TABLES = ("neurons", "labels")

log = logging.getLogger(__name__)
_drawing = threading.Lock()  # Matplotlib is not thread-safe


def add_report(job: Job, folder: Path, results: Results, work: StepCache) -> None:
    channels = measured_channels(work.recording, job.config.channels)
    settings = job.result_settings()
    with _drawing:
        write_report(folder, work.recording, results, channels, work.skipped, settings)


class _Analysis:
    """The weights, loaded once for all recordings. `tables` are any `neurons` and `labels`."""

    def __init__(
        self, job: Job, weights: MethodLoader, tables: Mapping[str, TableSource], returning: bool
    ) -> None:
        self._job, self._tables, self._returning = job, tables, returning
        self._detector = None if "neurons" in tables else weights.detector(job)
        self._tracker = weights.tracker(job)
        self._facts: dict[str, Any] = {"model": weights.used, "ids_from": self._tracker.ids_from}

    def _stages(self, work: StepCache) -> Results:
        how = self._detector, self._tracker, self._job.config
        return run_stages(work, *how, self._tables.get("neurons"), self._tables.get("labels"))

    def of(self, source: RecordingSource, out: PathLike | None, cluster: Cluster | None) -> Any:
        config, sources = self._job.config, {"input": source, **self._tables}
        with self._job.part() as job, open_recording(source, config) as recording:
            output = job.optional_output(
                out, RUN_FILES, sources, recording=recording, **self._facts
            )
            if output and output.is_current:
                log.info("%s already holds these results.", output.path)
                return (
                    read_results(output.path, self._tracker.ids_from) if self._returning else None
                )
            runner = choose_runner(source, recording, cluster, config)
            results = run_and_save(
                self._stages, recording, runner, output, partial(add_report, job)
            )
        return results if self._returning else None


def _run(
    input: Any,
    out: PathLike | None,
    model: PathLike | None,
    settings: Mapping[str, Any],
    returning: bool,
) -> Any:
    weights, listed = MethodLoader(model), isinstance(input, list | tuple)
    tables = {key: settings[key] for key in TABLES if settings.get(key) is not None}
    settings = dict(flatten_settings({key: settings[key] for key in settings if key not in TABLES}))
    if not tables and (unused := [key for key in settings if key.startswith("table.")]):
        raise CenderError(f"run does not take {unused[0]}= without neurons= or labels=.")
    if "neurons" in tables:
        settings = inherit_settings(tables["neurons"], settings, model) | settings
    with start_job("run", settings, weights.choices) as job:
        analysis, config = _Analysis(job, weights, tables, returning), job.config
        sources = expand_sources(input if listed else [input], config)
        alone = not listed and len(sources) == 1 and sources[0] is input
        if tables and len(sources) > 1:
            raise CenderError(f"{next(iter(tables))}= belong to one recording; give one input=.")
        if not config.cluster.address:
            resolve_device(config.device)  # reported once, not for each recording
        with open_cluster(config) as cluster:
            if alone:
                return analysis.of(input, out, cluster)

            def process(source: RecordingSource, name: str) -> Any:
                return analysis.of(source, None if out is None else as_path(out) / name, cluster)

            # On a cluster, other recordings keep the workers busy while one is being tracked.
            at_once = (
                min(config.cluster.workers or MAX_OPEN_RECORDINGS, MAX_OPEN_RECORDINGS)
                if cluster
                else 1
            )
            return process_each(process, sources, at_once)


def run_to_files(
    input: Any, *, out: PathLike, model: PathLike | None = None, **settings: Any
) -> None:
    """`run` for the command line, which must not keep every recording's tables in memory."""
    _run(input, out, model, settings, returning=False)


@overload
def run(
    input: RecordingSource,
    *,
    out: PathLike | None = ...,
    model: PathLike | None = ...,
    neurons: TableSource | None = ...,
    labels: TableSource | None = ...,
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
    neurons: TableSource | None = None,
    labels: TableSource | None = None,
    **settings: Any,
) -> Results | list[Results]:
    """Detect, track and extract. Each of several recordings gets its own folder in `out`.

    Several are a list, or a folder or glob of whole recordings; their results are a list.
    Earlier results as `neurons` take the place of detection, and `labels` correct them.
    """
    settings |= {"neurons": neurons, "labels": labels}
    return _run(input, out, model, settings, returning=True)
