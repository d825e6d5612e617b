"""cender run"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, overload

from cender.config import flatten_settings
from cender.core.errors import CenderError
from cender.core.paths import PathLike, is_path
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
from cender.verbs._catalogue import NAMING
from cender.verbs._job import start_job

PATHS = ("input", "out", "model", "neurons", "labels", "neuropal", "atlas")


def _refuse_unused(settings: Mapping[str, Any], sections: Collection[str], needed: str) -> None:
    if unused := [key for key in settings if key.split(".")[0] in sections]:
        raise CenderError(f"run does not take {unused[0]}= without {needed}.")


def _run_and_name(
    plan: RunPlan, source: RecordingSource, out: PathLike | None, neuropal: Any, atlas: Any
) -> Results | None:
    from cender.verbs.name import prepare_naming

    with prepare_naming(neuropal, atlas, plan.job.config) as name_results:
        results = run_and_save(plan, source, out)
        # The manifest tells where a file is, but cannot hold an array.
        named = name_results(out or results, out, None if is_path(source) else source)
    return results and replace(results, **named.tables())


def run_recordings(arguments: Mapping[str, Any], keep_results: bool) -> Any:
    """`run` with its arguments by name. The command line does not keep the results."""
    settings = dict(arguments)
    input, out, model, neurons, labels, neuropal, atlas = (settings.pop(key, None) for key in PATHS)
    methods, settings = MethodLoader(model), dict(flatten_settings(settings))
    if neurons is None and labels is None:
        _refuse_unused(settings, ["table"], "neurons= or labels=")
    if neuropal is None:
        named = settings if atlas is None else settings | {"atlas": atlas}
        _refuse_unused(named, [*NAMING, "atlas"], "neuropal=")
    if neurons is not None:
        settings = inherit_settings(neurons, settings, model) | settings
    with start_job("run", settings, methods.choices) as job:
        # Naming keeps a record of its own, so its settings can change without a new run.
        job = replace(job, sections=tuple(key for key in job.sections if key not in NAMING))
        detector = methods.load_detector(job) if neurons is None else None
        tracker = methods.load_tracker(job)
        config, listed = job.config, isinstance(input, list | tuple)
        sources = expand_sources(input if listed else [input], config)
        given = [key for key in ("neurons", "labels", "neuropal") if arguments.get(key) is not None]
        if given and len(sources) > 1:
            raise CenderError(f"{given[0]}= can belong to one recording only; give one input=.")
        with open_cluster(config) as cluster:
            options = cluster, keep_results, methods.trained_channel
            plan = RunPlan(job, detector, tracker, methods.used, neurons, labels, *options)
            process = partial(run_and_save, plan)
            if neuropal is not None:
                process = partial(_run_and_name, plan, neuropal=neuropal, atlas=atlas)
            if not listed and len(sources) == 1 and sources[0] is input:
                return process(input, out)
            # On a cluster, other recordings keep the workers busy while one is being tracked.
            workers = (config.cluster.workers or MAX_OPEN_RECORDINGS) if cluster else 1
            return process_each(process, sources, out, min(workers, MAX_OPEN_RECORDINGS))


@overload
def run(
    input: RecordingSource,
    *,
    out: PathLike | None = ...,
    model: PathLike | None = ...,
    neurons: TableSource | None = ...,
    labels: TableSource | None = ...,
    neuropal: TableSource | RecordingSource | None = ...,
    atlas: TableSource | None = ...,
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
    neuropal: TableSource | RecordingSource | None = None,
    atlas: TableSource | None = None,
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
        neuropal: The same animal's NeuroPAL image, or its table. The neurons are then named too.
        atlas: With `neuropal`: a folder from `atlas`. Without it, the shipped head is used.
        **settings: Any that `cender run --help` lists, such as `tracker="nerve"`.

    Returns:
        The neurons, traces and other tables; or a list of `Results` for several recordings.

    Examples:
        >>> results = cender.run("worm.tif", out="results")
        >>> traces = results.traces.set_index("t")  # a column for each id
    """
    paths = dict(zip(PATHS, (input, out, model, neurons, labels, neuropal, atlas), strict=True))
    return run_recordings(settings | paths, keep_results=True)
