"""Training a module, in this process or in several, with one set of logs and checkpoints."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.loggers import CSVLogger, Logger

from cender.core.progress import progress
from cender.training.ddp import run_distributed
from cender.training.devices import list_devices
from cender.training.epochs import TrainingJob, run_epochs
from cender.training.module import BestEpochModule


@dataclass(frozen=True)
class TrainingContext:
    """Where and how a training runs."""

    checkpoints: Path
    logs: Path
    device: torch.device
    seed: int
    loggers: Sequence[Logger] = ()
    processes: int = 1


def fit(
    module: BestEpochModule,
    name: str,
    examples: Sequence[torch.Tensor],
    validation: Sequence[Any],
    epochs: int,
    batch_size: int,
    context: TrainingContext,
) -> None:
    """Train on the rows of `examples`, score on each item of `validation`, keep the best epoch."""
    job = TrainingJob(module, name, examples, validation, epochs, batch_size, context.seed)
    checkpoint = context.checkpoints / f"{name}.ckpt"
    loggers = [CSVLogger(context.logs, name), *context.loggers]
    stack, bar = ExitStack(), None

    def report(done: int, metrics: dict[str, float]) -> None:
        """Show progress, and save the logs after each epoch."""
        nonlocal bar
        if bar is None:
            bar = progress(None, f"Training the {name}", "epoch", total=epochs, initial=done)
            stack.callback(bar.close)
            return
        for logger in loggers:
            logger.save()
        bar.set_postfix(metrics, refresh=False)
        bar.update()

    with stack:
        if context.processes == 1:
            run_epochs(job, job.batches(), context.device, checkpoint, report, logger=loggers)
        else:
            devices = list_devices(context.device, context.processes)
            run_distributed(job, devices, checkpoint, report, loggers)
    module.restore_best()
    module.cpu().eval()
