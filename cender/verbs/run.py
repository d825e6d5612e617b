"""cender run"""

import logging
import threading
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, overload

from cender.core.errors import CenderError
from cender.core.paths import PathLike, as_path
from cender.pipeline.analysis import analysed
from cender.pipeline.cluster import Cluster, open_cluster
from cender.pipeline.config import flattened
from cender.pipeline.extracting import measured_channels
from cender.pipeline.inputs import TableSource
from cender.pipeline.provenance import repeated_settings
from cender.pipeline.recordings import RecordingSource, open_recording
from cender.pipeline.results import MARKS_USED, TRACE_FILES, TRACK_FILES, Results, read_results
from cender.pipeline.steps import Work
from cender.pipeline.worker import MOST_OPEN
from cender.report.page import OVERLAY, REPORT, write_report
from cender.training.devices import resolve_device
from cender.verbs.batch import each, members
from cender.verbs.job import Job, start
from cender.verbs.trained import Weights
from cender.verbs.working import carried_out, runner_for

RUN_FILES = (*TRACK_FILES, MARKS_USED, *TRACE_FILES, REPORT, OVERLAY)
TABLES = ("neurons", "labels")

log = logging.getLogger(__name__)
_drawing = threading.Lock()  # Matplotlib is not thread-safe


def add_report(job: Job, folder: Path, results: Results, work: Work) -> None:
    channels = measured_channels(work.recording, job.config.channels)
    settings = job.deciding_settings()
    with _drawing:
        write_report(folder, work.recording, results, channels, work.skipped, settings)


class _Analysis:
    """The weights, loaded once for all recordings. `tables` are any `neurons` and `labels`."""

    def __init__(
        self, job: Job, weights: Weights, tables: Mapping[str, TableSource], returning: bool
    ) -> None:
        self._job, self._tables, self._returning = job, tables, returning
        self._detector = None if "neurons" in tables else weights.detector(job)
        self._tracker = weights.tracker(job)
        self._facts: dict[str, Any] = {"model": weights.used, "ids_from": self._tracker.ids_from}

    def _stages(self, work: Work) -> Results:
        how = self._detector, self._tracker, self._job.config
        return analysed(work, *how, self._tables.get("neurons"), self._tables.get("labels"))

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
            runner = runner_for(source, recording, cluster, config)
            results = carried_out(self._stages, recording, runner, output, partial(add_report, job))
        return results if self._returning else None


def _run(
    input: Any,
    out: PathLike | None,
    model: PathLike | None,
    settings: Mapping[str, Any],
    returning: bool,
) -> Any:
    weights, listed = Weights(model), isinstance(input, list | tuple)
    tables = {key: settings[key] for key in TABLES if settings.get(key) is not None}
    settings = dict(flattened({key: settings[key] for key in settings if key not in TABLES}))
    if not tables and (unused := [key for key in settings if key.startswith("table.")]):
        raise CenderError(f"run does not take {unused[0]}= without neurons= or labels=.")
    if "neurons" in tables:
        settings = repeated_settings(tables["neurons"], settings, model) | settings
    with start("run", settings, weights.choices) as job:
        analysis, config = _Analysis(job, weights, tables, returning), job.config
        sources = members(input if listed else [input], config)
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
            at_once = min(config.cluster.workers or MOST_OPEN, MOST_OPEN) if cluster else 1
            return each(process, sources, at_once)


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
