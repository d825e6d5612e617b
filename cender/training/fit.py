"""How the verbs train a module: with a stock trainer, logs, and checkpoints to resume from."""

import logging
import traceback
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback
from pytorch_lightning.loggers import CSVLogger, Logger

from cender.core.errors import CenderError, one_line
from cender.core.targets import instantiate_as
from cender.store.model import merge_splits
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

log = logging.getLogger(__name__)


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


def _explain(
    error: Exception, module: TrainableModule, examples: Examples, context: TrainingContext
) -> CenderError | None:
    """Return one line for an error that settings can mend. The user's code keeps its traceback."""
    if devices.is_out_of_gpu_memory(error):
        # Halving the batch unasked would change what is learned.
        return CenderError(
            f"The GPU ({context.hardware.device}) ran out of memory in the {module.part}'s "
            f"training; lower {module.batch_setting} from {examples.batch_size}, close other "
            "programs that use it, or give device=cpu."
        )
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    is_lightnings = frame.f_globals["__name__"].startswith("pytorch_lightning.")
    if is_lightnings and (context.callbacks or context.hardware.options):
        return CenderError(f"Lightning refuses the trainer or callbacks: {one_line(error)}")
    return None


def _validate(
    module: TrainableModule, context: TrainingContext, callbacks: Sequence[Callback]
) -> dict[str, float]:
    options = Hardware(context.hardware.device).trainer_options() | {"logger": False}
    module.log_prefix = ""
    with context.hardware.ranked(), quiet_trainer(callbacks, options) as trainer:
        (scores,) = trainer.validate(module, datamodule=context.data, verbose=False)
    return {name.removeprefix("validation/"): score for name, score in scores.items()}


def _keep_best(
    module: TrainableModule,
    best: Path,
    last: Path,
    context: TrainingContext,
    callbacks: Sequence[Callback],
) -> None:
    """Load the best validated weights, unless the final ones are newer and score as well."""
    if not last.exists():
        log.warning("The trainer's settings left the %s untrained, or nearly so.", module.part)
    if not best.exists():
        return
    kept, saved = (torch.load(file, "cpu", weights_only=True) for file in (best, last))
    # As after trainer.max_steps, or a callback that averages weights at the end.
    weights = module.cpu().state_dict().items()
    is_new = not saved["is_validated"] or any(
        not w.equal(saved["state_dict"][k]) for k, w in weights
    )
    # Alone, one of a cluster's processes would wait for the others' scores.
    if is_new and not context.hardware.is_launched_by_lightning:
        module.scores, main = _validate(module, context, callbacks), next(iter(kept["scores"]))
        if module.scores[main] >= kept["scores"][main]:
            return
    module.load_state_dict(kept["state_dict"])
    module.scores = kept["scores"]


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
    data.examples, module.log_prefix, module.split = examples, f"{part}/", merge_splits(data.split)
    ours = [Resumable(context.seed), StopIfDiverged(part), EpochProgress(part), *callbacks]
    theirs = [instantiate_as(Callback, spec) for spec in context.callbacks]
    keepers = [EpochCheckpoint(best, SCORE)] if examples.validation else []
    keepers.append(EpochCheckpoint(last))
    options = {
        "max_epochs": -1 if hardware.options.get("max_steps", -1) != -1 else epochs,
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
            resumed = last if last.exists() else None
            trainer.fit(module, datamodule=data, ckpt_path=resumed, weights_only=True)
        except (RuntimeError, TypeError, ValueError) as error:
            if trainer.is_global_zero and not last.exists():
                best.unlink(missing_ok=True)  # it would stand in the way of a corrected command
            if explained := _explain(error, module, examples, context):
                raise explained from None
            raise
    if trainer.is_global_zero:
        _keep_best(module, best, last, context, callbacks)
    data.examples, module.trainer = None, None
    module.cpu().eval()
