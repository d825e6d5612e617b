"""Saving each step as it ends, so that a stopped run goes on where it was."""

import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from itertools import groupby, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from cender.config import Config
from cender.core.errors import CenderError, SkippedVolumesError
from cender.core.paths import as_path, atomic_write
from cender.core.progress import progress
from cender.core.results import Results
from cender.core.sections import SplitResults, Spool
from cender.core.steps import Tables
from cender.core.threads import release_memory
from cender.core.types import Recording
from cender.execution.cluster import Cluster, ClusterRunner
from cender.execution.steps import LocalRunner, Runner, Step, StepResult
from cender.inputs.recording import RecordingSource
from cender.store.outputs import OutputFolder
from cender.training.devices import describe_device, report_device, resolve_device

MAX_LISTED_SPANS = 5
DEVICE = "_device"  # saved like a table, beside those of the step


def _save_step(result: StepResult, path: Path) -> None:
    tables = result.tables | {"": pd.DataFrame(result.messages, columns=["level", "text"])}
    arrays: dict[str, Any] = {
        f"{name}:{heading}": np.asarray(column, None if is_numeric_dtype(column) else str)
        for name, table in tables.items()
        for heading, column in table.items()
    }
    arrays[f"{DEVICE}:name"] = np.asarray([result.device], str)
    path.parent.mkdir(exist_ok=True)
    with atomic_write(path) as draft, draft.open("wb") as file:
        np.savez(file, **arrays)


def _load_step(path: Path) -> StepResult | None:
    """Return a saved step's result, or None if it is absent or a crash has damaged it."""
    columns: dict[str, dict[str, Any]] = {}
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            for key, values in arrays.items():
                name, heading = key.split(":", 1)
                columns.setdefault(name, {})[heading] = values
        logged = columns.pop("")
    except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile):
        return None
    messages = list(zip(logged["level"].tolist(), logged["text"].tolist(), strict=True))
    device = str(columns.pop(DEVICE)["name"][0]) if DEVICE in columns else None
    tables = {name: pd.DataFrame(table) for name, table in columns.items()}
    return StepResult(tables, {}, messages, device)


def _format_spans(times: list[int]) -> str:
    """Return a short list of the volumes, such as `3, 7-9`."""
    runs = [[t for _, t in run] for _, run in groupby(enumerate(times), lambda p: p[1] - p[0])]
    spans = [f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs]
    return ", ".join(spans[:MAX_LISTED_SPANS]) + (", ..." if spans[MAX_LISTED_SPANS:] else "")


@dataclass
class StepCache:
    """Runs one recording's steps, and saves each in `folder`, if there is one."""

    recording: Recording
    runner: Runner
    folder: Path | None = None
    output: OutputFolder | None = None  # whose manifest lists the devices
    local_device: str | None = None  # described; a worker's is known only once it has answered
    skipped: dict[int, str] = field(default_factory=dict)
    _reported: set[str] = field(default_factory=set)

    @property
    def scratch(self) -> Path | None:
        """Where tables wait: beside the results, as a system's temporary folder may be small."""
        return self.folder and self.folder.parent

    def run(self, step: Step, title: str) -> Tables:
        """Return the step's tables, and run it unless it is saved."""
        return next(self.run_groups([[step]], title, step.volumes))[0]

    def run_groups(
        self, groups: Iterable[Sequence[Step]], title: str, volumes: int
    ) -> Iterator[list[Tables]]:
        """Run all the steps that are not saved yet, and then yield each group's tables.

        Groups are taken as they are needed, so that one group's inputs and tables are held at once.
        """
        done, sizes, places = Spool[Tables](self.scratch), list[int](), dict[str, int]()

        def find_remaining() -> Iterator[Step]:
            for group in groups:
                sizes.append(len(group))
                for step in group:
                    places[step.name] = len(places)
                    if result := self._restore(step):
                        done[places[step.name]] = result.tables
                        bar.update(step.volumes)
                    else:
                        self._report_once(self.local_device)
                        yield step

        with progress(None, title, total=volumes) as bar:
            for step, result in self.runner.run(find_remaining(), bar.update):
                self._report_once(result.device)
                done[places[step.name]] = result.tables
                self.skipped |= result.skipped
                # A volume that could not be read, say from a network disk, is tried again.
                if self.folder and not result.skipped:
                    _save_step(result, self.folder / f"{step.name}.npz")
        release_memory()
        tables = iter(done)
        return (list(islice(tables, size)) for size in sizes)

    def _report_once(self, device: str | None) -> None:
        if device and device not in self._reported:
            self._reported.add(device)
            report_device(device, self.output)

    def _restore(self, step: Step) -> StepResult | None:
        result = _load_step(self.folder / f"{step.name}.npz") if self.folder else None
        if result:
            result.repeat_messages()
            if self.output and result.device:
                self.output.record_device(result.device)
        return result

    def start_results(self, sections: Sequence[range]) -> SplitResults:
        return SplitResults(sections, {}, Results(), self.scratch)

    def hold(self, results: Results) -> SplitResults:
        """Return whole results as one section."""
        return SplitResults.from_whole(results, len(self.recording), self.scratch)

    def raise_if_skipped(self, results: Results | None, output: OutputFolder | None) -> None:
        if skipped := sorted(self.skipped):
            kept = f"are in {output.path}" if output else "are this error's `results`"
            raise SkippedVolumesError(
                f"{len(skipped)} of the {len(self.recording)} volumes of {self.recording.name} had "
                f"to be skipped (t = {_format_spans(skipped)}); the results of the rest {kept}. "
                f"{self.skipped[skipped[0]]}",
                results,
            )


@contextmanager
def open_steps(
    source: RecordingSource,
    recording: Recording,
    config: Config,
    cluster: Cluster | None = None,
    output: OutputFolder | None = None,
) -> Iterator[StepCache]:
    """Yield a cache that runs steps here or on the cluster. It is deleted if the block succeeds."""
    runner: Runner
    local_device = None
    if cluster is None:
        device = resolve_device(config.device)
        runner, local_device = LocalRunner(recording, device), describe_device(device)
    elif isinstance(source, np.ndarray):
        raise CenderError("A cluster's workers read the recording themselves; give it as a file.")
    else:
        runner = ClusterRunner(cluster, as_path(source), recording, config)
    with output.unfinished() if output else nullcontext() as folder:
        yield StepCache(recording, runner, folder, output, local_device)
