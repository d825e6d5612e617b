"""cender run"""

import logging
import threading
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, overload

from cender.core.paths import PathLike, as_path
from cender.pipeline.cluster import Cluster, open_cluster
from cender.pipeline.extracting import measured_channels
from cender.pipeline.recordings import RecordingSource, open_recording
from cender.pipeline.results import TRACE_FILES, TRACK_FILES, Results, read_results
from cender.pipeline.stages import analysed
from cender.pipeline.steps import Work
from cender.pipeline.worker import MOST_OPEN
from cender.report.page import OVERLAY, REPORT, write_report
from cender.training.devices import resolve_device
from cender.verbs.batch import each, members
from cender.verbs.job import Job, start
from cender.verbs.trained import Weights
from cender.verbs.working import carried_out, runner_for

RUN_FILES = (*TRACK_FILES, *TRACE_FILES, REPORT, OVERLAY)

log = logging.getLogger(__name__)
_drawing = threading.Lock()  # Matplotlib is not thread-safe


def add_report(job: Job, folder: Path, results: Results, work: Work) -> None:
    channels = measured_channels(work.recording, job.config.channels)
    settings = job.deciding_settings()
    with _drawing:
        write_report(folder, work.recording, results, channels, work.skipped, settings)


class _Analysis:
    """The weights, loaded once for all recordings."""

    def __init__(self, job: Job, weights: Weights, returning: bool) -> None:
        self._job, self._returning = job, returning
        self._detector, self._tracker = weights.detector(job), weights.tracker(job)
        self._facts: dict[str, Any] = {"model": weights.used, "ids_from": self._tracker.ids_from}

    def of(self, source: RecordingSource, out: PathLike | None, cluster: Cluster | None) -> Any:
        config = self._job.config
        with self._job.part() as job, open_recording(source, config) as recording:
            output = job.optional_output(
                out, RUN_FILES, {"input": source}, recording=recording, **self._facts
            )
            if output and output.is_current:
                log.info("%s already holds these results.", output.path)
                return (
                    read_results(output.path, self._tracker.ids_from) if self._returning else None
                )
            stages = partial(
                analysed, detector=self._detector, tracker=self._tracker, config=config
            )
            runner = runner_for(source, recording, cluster, config)
            results = carried_out(stages, recording, runner, output, partial(add_report, job))
        return results if self._returning else None


def _run(
    input: Any,
    out: PathLike | None,
    model: PathLike | None,
    settings: Mapping[str, Any],
    returning: bool,
) -> Any:
    weights, listed = Weights(model), isinstance(input, list | tuple)
    with start("run", settings, weights.choices) as job:
        analysis, config = _Analysis(job, weights, returning), job.config
        sources = members(input if listed else [input], config)
        alone = not listed and len(sources) == 1 and sources[0] is input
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
    """Detect, track and extract. Each of several recordings gets its own folder in `out`.

    Several are a list, or a folder or glob of whole recordings; their results are a list.
    """
    return _run(input, out, model, settings, returning=True)
