"""How the verbs train a module: with a stock trainer, logs, and checkpoints to resume from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback
from pytorch_lightning.loggers import CSVLogger, Logger

from cender.core.errors import CenderError
from cender.core.targets import instantiate_as
from cender.training import devices
from cender.training.callbacks import (
    EpochCheckpoint,
    EpochProgress,
    Resumable,
    StopIfDiverged,
)
from cender.training.data import Examples, VolumeDataModule
from cender.training.hardware import Hardware
from cender.training.module import SCORE, TrainableModule
from cender.training.trainer import patch_environment, quiet_trainer


@dataclass(frozen=True)
class TrainingContext:
    """Where and how a training runs."""

    checkpoints: Path
    logs: Path
    hardware: Hardware
    seed: int
    loggers: Sequence[Logger] = ()
    callbacks: Sequence[Mapping[str, Any]] = ()  # the user's targets, built anew for each part
    data: VolumeDataModule = field(default_factory=VolumeDataModule)


class _PartLogger(CSVLogger):
    """Writes to a folder of the part's own, where its keys need no prefix."""

    def log_metrics(self, metrics: Any, step: int | None = None) -> None:
        unprefixed = {key.removeprefix(f"{self.name}/"): value for key, value in metrics.items()}
        super().log_metrics(unprefixed, step)


def _require_enough_rows(module: TrainableModule, examples: Examples, processes: int) -> None:
    smallest = len(examples.training) // examples.batches
    if processes > 1 and smallest < processes * module.min_rows:
        raise CenderError(
            f"{processes} processes cannot share the {module.part}'s batches of {smallest}; "
            f"give fewer, or raise {module.batch_setting}."
        )


def fit(
    module: TrainableModule,
    examples: Examples,
    epochs: int,
    context: TrainingContext,
    *callbacks: Callback,
) -> None:
    """Train, from the last checkpoint if there is one, and load the best epoch's weights."""
    part, data, hardware = module.part, context.data, context.hardware
    last, best = (context.checkpoints / f"{part}-{kept}.ckpt" for kept in ("last", "best"))
    data.examples, module.log_prefix = examples, f"{part}/"
    ours = [Resumable(context.seed), StopIfDiverged(part), EpochProgress(part), *callbacks]
    theirs = [instantiate_as(Callback, spec) for spec in context.callbacks]
    keepers = [EpochCheckpoint(best, SCORE)] if examples.validation else []
    keepers.append(EpochCheckpoint(last))
    options = {
        "max_epochs": -1 if hardware.options.get("max_steps", -1) > 0 else epochs,
        "num_sanity_val_steps": 0,
        "limit_val_batches": 1.0 if examples.validation else 0,
        "default_root_dir": context.logs,
        "logger": [*context.loggers, _PartLogger(context.logs, part, flush_logs_every_n_steps=1)],
    }
    with (
        hardware.ranked(),
        patch_environment({"PL_GLOBAL_SEED": str(context.seed % 2**32)}),  # for DistributedSampler
        quiet_trainer([*ours, *theirs, *keepers], options | hardware.trainer_options()) as trainer,
    ):
        _require_enough_rows(module, examples, trainer.world_size)
        try:
            trainer.fit(
                module,
                datamodule=data,
                ckpt_path=last if last.exists() else None,
                weights_only=True,
            )
        except RuntimeError as error:
            if not devices.is_out_of_gpu_memory(error):
                raise
            # Halving the batch unasked would change what is learned.
            raise CenderError(
                f"The GPU ({hardware.device}) ran out of memory in the {part}'s training; lower "
                f"{module.batch_setting} from {examples.batch_size}, close other programs "
                "that use it, or give device=cpu."
            ) from None
    if trainer.is_global_zero and best.exists():
        checkpoint = torch.load(best, "cpu", weights_only=True)
        module.load_state_dict(checkpoint["state_dict"])
        module.scores = checkpoint["scores"]
    data.examples, module.trainer = None, None
    module.cpu().eval()
