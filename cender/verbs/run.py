"""cender run"""

from collections.abc import Mapping
from functools import partial
from typing import Any, overload

from cender.config import flatten_settings
from cender.core.errors import CenderError
from cender.core.paths import PathLike
from cender.core.results import Results
from cender.execution.batch import expand_sources, process_each
from cender.execution.cluster import open_cluster
from cender.execution.worker import MAX_OPEN_RECORDINGS
from cender.inputs.provenance import inherit_settings
from cender.inputs.recording import RecordingSource
from cender.inputs.table import TableSource
from cender.pipeline.methods import MethodLoader
from cender.pipeline.run import RunPlan, run_and_save
from cender.verbs._arguments import configurable
from cender.verbs._job import start_job


def run_recordings(arguments: Mapping[str, Any], keep_results: bool) -> Any:
    """`run` with its arguments by name. The command line does not keep the results."""
    settings = dict(arguments)
    input, out, model, neurons, labels = (
        settings.pop(key, None) for key in ("input", "out", "model", "neurons", "labels")
    )
    methods, settings = MethodLoader(model), dict(flatten_settings(settings))
    given = "neurons" if neurons is not None else "labels" if labels is not None else None
    if not given and (unused := [key for key in settings if key.startswith("table.")]):
        raise CenderError(f"run does not take {unused[0]}= without neurons= or labels=.")
    if neurons is not None:
        settings = inherit_settings(neurons, settings, model) | settings
    with start_job("run", settings, methods.choices) as job:
        detector = methods.load_detector(job) if neurons is None else None
        tracker = methods.load_tracker(job)
        config, listed = job.config, isinstance(input, list | tuple)
        sources = expand_sources(input if listed else [input], config)
        if given and len(sources) > 1:
            raise CenderError(f"{given}= belong to one recording; give one input=.")
        with open_cluster(config) as cluster:
            options = cluster, keep_results, methods.trained_channel
            plan = RunPlan(job, detector, tracker, methods.used, neurons, labels, *options)
            if not listed and len(sources) == 1 and sources[0] is input:
                return run_and_save(plan, input, out)
            # On a cluster, other recordings keep the workers busy while one is being tracked.
            workers = (config.cluster.workers or MAX_OPEN_RECORDINGS) if cluster else 1
            at_once = min(workers, MAX_OPEN_RECORDINGS)
            return process_each(partial(run_and_save, plan), sources, out, at_once)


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
@configurable
def run(
    input: RecordingSource | list[RecordingSource],
    *,
    out: PathLike | None = None,
    model: PathLike | None = None,
    neurons: TableSource | None = None,
    labels: TableSource | None = None,
    **settings: Any,
) -> Results | list[Results]:
    """Detect a recording's neurons, track them, follow them in the images, and extract activity.

    Repeating a call that was stopped resumes it.

    Args:
        input: The recording: a file, folder or glob, or a (T, C, Z, Y, X) array. Several
            recordings, as a list, folder or glob, each get their own folder in `out`.
        out: The folder for the tables and the report. Without it, nothing is saved.
        model: A folder from `train`. Without it, the shipped weights are used.
        neurons: Earlier results or a table, to use in place of detection.
        labels: The edits from `view`, or other labels, which correct the ids. A nucleus that they
            add in one volume is followed through all.
        **settings: Any that `cender run --help` lists, such as `tracker="nerve"`.

    Returns:
        The neurons, traces and other tables; or a list of `Results` for several recordings.

    Example:
        >>> results = cender.run("worm.tif", out="results")
        >>> traces = results.traces.set_index("t")  # a column for each id
    """
    paths = {"input": input, "out": out, "model": model, "neurons": neurons, "labels": labels}
    return run_recordings(settings | paths, keep_results=True)
