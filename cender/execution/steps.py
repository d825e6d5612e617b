"""Long work on a recording as steps, which can run in any process and in any order."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from logging.handlers import QueueHandler
from queue import SimpleQueue
from typing import Any, Protocol

import torch

from cender.core.steps import StepContext, Tables
from cender.core.types import Recording
from cender.training.devices import describe_device

log = logging.getLogger(__name__)


@dataclass
class StepResult:
    tables: Tables
    skipped: dict[int, str] = field(default_factory=dict)  # volumes, each with the reason
    messages: list[tuple[int, str]] = field(default_factory=list)  # logged, each with its level
    device: str | None = None  # the one that it ran on, described

    def repeat_messages(self, prefix: str = "") -> None:
        for level, message in self.messages:
            log.log(level, "%s%s", prefix, message)


@dataclass(frozen=True)
class Step:
    name: str  # differs whenever the result may, within one job
    task: Callable[[StepContext], Tables]
    volumes: int = 0

    def run(self, context: StepContext) -> StepResult:
        """Run the task and keep its messages, for a user who resumes or is on another machine."""
        queue: SimpleQueue[logging.LogRecord] = SimpleQueue()
        listener = QueueHandler(queue)
        logging.getLogger("cender").addHandler(listener)
        try:
            tables = self.task(context)
        finally:
            logging.getLogger("cender").removeHandler(listener)
        records = [queue.get() for _ in range(queue.qsize())]
        messages = [(record.levelno, record.getMessage()) for record in records]
        return StepResult(tables, context.skipped, messages, describe_device(context.device))


def split_into_chunks(times: Sequence[int], size: int) -> list[Sequence[int]]:
    return [times[start : start + size] for start in range(0, len(times), size)]


class Runner(Protocol):
    def run(
        self, steps: Iterable[Step], advance: Callable[..., Any]
    ) -> Iterator[tuple[Step, StepResult]]:
        """Yield each step as it ends, in any order. `advance` counts the finished volumes."""


@dataclass(frozen=True)
class LocalRunner:
    recording: Recording
    device: torch.device

    def run(
        self, steps: Iterable[Step], advance: Callable[..., Any]
    ) -> Iterator[tuple[Step, StepResult]]:
        for step in steps:
            yield step, step.run(StepContext(self.recording, self.device, advance))
