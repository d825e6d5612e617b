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
from cender.training.devices import resolve_device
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
        config, tracker, listed = (
            job.config,
            methods.load_tracker(job),
            isinstance(input, list | tuple),
        )
        sources = expand_sources(input if listed else [input], config)
        if given and len(sources) > 1:
            raise CenderError(f"{given}= belong to one recording; give one input=.")
        if not config.cluster.address:
            resolve_device(config.device)  # reported once, not for each recording
        with open_cluster(config) as cluster:
            plan = RunPlan(
                job, detector, tracker, methods.used, neurons, labels, cluster, keep_results
            )
            if not listed and len(sources) == 1 and sources[0] is input:
                return run_and_save(plan, input, out)
            # On a cluster, other recordings keep the workers busy while one is being tracked.
            at_once = min(config.cluster.workers or MAX_OPEN_RECORDINGS, MAX_OPEN_RECORDINGS)
            return process_each(
                partial(run_and_save, plan), sources, out, at_once if cluster else 1
            )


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
    paths = {"input": input, "out": out, "model": model, "neurons": neurons, "labels": labels}
    return run_recordings(settings | paths, keep_results=True)
