"""Long work as steps that are saved one by one, so that a stopped run goes on where it was."""

import logging
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from logging.handlers import QueueHandler
from pathlib import Path
from queue import SimpleQueue
from typing import Any, Protocol

import numpy as np
import pandas as pd
import torch

from cender.core.progress import progress
from cender.core.types import Recording

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class StepContext:
    """What a step finds where it runs."""

    recording: Recording
    device: torch.device
    advance: Callable[[], Any]  # to be called for each volume


@dataclass
class StepResult:
    tables: dict[str, pd.DataFrame]
    skipped: dict[int, str] = field(default_factory=dict)  # volumes, each with the reason
    messages: list[tuple[int, str]] = field(default_factory=list)  # logged, each with its level

    def repeat_messages(self, prefix: str = "") -> None:
        for level, message in self.messages:
            log.log(level, "%s%s", prefix, message)


@dataclass(frozen=True)
class Step:
    name: str  # differs whenever the outcome may, within one job
    task: Callable[[StepContext], StepResult]
    volumes: int = 0

    def run(self, place: StepContext) -> StepResult:
        """The outcome with its warnings, which one who resumes or is elsewhere must also see."""
        records: SimpleQueue[logging.LogRecord] = SimpleQueue()
        listener = QueueHandler(records)
        logging.getLogger("cender").addHandler(listener)
        try:
            outcome = self.task(place)
        finally:
            logging.getLogger("cender").removeHandler(listener)
        said = [records.get() for _ in range(records.qsize())]
        outcome.messages = [(record.levelno, record.getMessage()) for record in said]
        return outcome


class Runner(Protocol):
    def run(
        self, steps: Sequence[Step], advance: Callable[..., Any]
    ) -> Iterator[tuple[Step, StepResult]]:
        """Each step as it ends, in any order. `advance` takes a number of finished volumes."""


@dataclass(frozen=True)
class LocalRunner:
    recording: Recording
    device: torch.device

    def run(
        self, steps: Sequence[Step], advance: Callable[..., Any]
    ) -> Iterator[tuple[Step, StepResult]]:
        for step in steps:
            yield step, step.run(StepContext(self.recording, self.device, advance))


def _save(outcome: StepResult, path: Path) -> None:
    tables = outcome.tables | {"": pd.DataFrame(outcome.messages, columns=["level", "text"])}
    arrays: dict[str, Any] = {
        f"{name}:{heading}": np.asarray(
            column, None if pd.api.types.is_numeric_dtype(column) else str
        )
        for name, table in tables.items()
        for heading, column in table.items()
    }
    draft = path.with_suffix(".draft")
    try:
        path.parent.mkdir(exist_ok=True)
        with draft.open("wb") as file:
            np.savez(file, **arrays)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _load(path: Path) -> StepResult | None:
    """None if it is absent, or if its checksums show that a crash of the machine damaged it."""
    columns: dict[str, dict[str, Any]] = {}
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            for key, values in arrays.items():
                name, heading = key.split(":", 1)
                columns.setdefault(name, {})[heading] = values
        said = columns.pop("")
    except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile):
        return None
    messages = list(zip(said["level"].tolist(), said["text"].tolist(), strict=True))
    return StepResult({name: pd.DataFrame(table) for name, table in columns.items()}, {}, messages)


@dataclass
class StepCache:
    """One recording's steps. Without a `folder`, none is saved."""

    recording: Recording
    runner: Runner
    folder: Path | None = None
    skipped: dict[int, str] = field(default_factory=dict)

    def tables(self, steps: Sequence[Step], title: str) -> list[dict[str, pd.DataFrame]]:
        """Of each step in turn."""
        done = {step.name: outcome for step in steps if (outcome := self._saved(step))}
        total = sum(step.volumes for step in steps)
        before = sum(step.volumes for step in steps if step.name in done)
        with progress(None, title, total=total, initial=before) as bar:
            left = [step for step in steps if step.name not in done]
            for step, outcome in self.runner.run(left, bar.update):
                done[step.name] = outcome
                self.skipped |= outcome.skipped
                # A volume that could not be read, say from a network disk, is tried again.
                if self.folder and not outcome.skipped:
                    _save(outcome, self.folder / f"{step.name}.npz")
        return [done[step.name].tables for step in steps]

    def _saved(self, step: Step) -> StepResult | None:
        outcome = _load(self.folder / f"{step.name}.npz") if self.folder else None
        if outcome:
            outcome.repeat_messages()
        return outcome
