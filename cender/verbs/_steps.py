"""What detect, extract and run share: where their steps run, and how their results end."""

import logging
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from itertools import groupby
from pathlib import Path

import numpy as np

from cender.config import Config
from cender.core.errors import CenderError, SkippedVolumesError
from cender.core.paths import as_path
from cender.core.results import Results
from cender.core.types import Recording
from cender.execution.cluster import Cluster, ClusterRunner
from cender.execution.steps import LocalRunner, Runner, StepCache
from cender.inputs.recording import RecordingSource
from cender.store.outputs import OutputFolder
from cender.store.results import write_results
from cender.training.devices import resolve_device

MAX_LISTED_SPANS = 5

log = logging.getLogger(__name__)


def choose_runner(
    source: RecordingSource, recording: Recording, cluster: Cluster | None, config: Config
) -> Runner:
    if cluster is None:
        return LocalRunner(recording, resolve_device(config.device))
    if isinstance(source, np.ndarray):
        raise CenderError("A cluster's workers read the recording themselves; give it as a file.")
    return ClusterRunner(cluster, as_path(source), recording, config)


def _format_spans(times: list[int]) -> str:
    """Such as `3, 7-9`."""
    runs = [[t for _, t in run] for _, run in groupby(enumerate(times), lambda it: it[1] - it[0])]
    spans = [f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs]
    return ", ".join(spans[:MAX_LISTED_SPANS]) + (", ..." if spans[MAX_LISTED_SPANS:] else "")


def _skipped_error(
    skipped: Mapping[int, str], recording: Recording, results: Results, output: OutputFolder | None
) -> SkippedVolumesError:
    kept = f"are in {output.path}" if output else "are this error's `results`"
    return SkippedVolumesError(
        f"{len(skipped)} of the {len(recording)} volumes of {recording.name} had to be skipped "
        f"(t = {_format_spans(list(skipped))}); the results of the rest {kept}. "
        f"{next(iter(skipped.values()))}",
        results,
    )


def run_and_save(
    stages: Callable[[StepCache], Results],
    recording: Recording,
    runner: Runner,
    output: OutputFolder | None,
    add_files: Callable[[Path, Results, StepCache], None] | None = None,
) -> Results:
    """Do the stages, or what a stopped run left of them, and write their results."""
    with output.unfinished() if output else nullcontext() as folder:
        work = StepCache(recording, runner, folder)
        results = stages(work)
        skipped = dict(sorted(work.skipped.items()))
        if output:
            output.record |= {"skipped": skipped} if skipped else {}
            with output.writing() as scratch:
                write_results(results, scratch)
                if add_files:
                    add_files(scratch, results, work)
    if skipped:
        raise _skipped_error(skipped, recording, results, output)
    return results
