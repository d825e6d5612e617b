"""Seeded training that can be stopped and resumed with the same result."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import CSVLogger, Logger
from torch.utils.data import DataLoader, TensorDataset

from cender.core.errors import CenderError
from cender.core.progress import progress
from cender.training.module import KeepsBest
from cender.training.trainer import quiet_trainer


@dataclass(frozen=True)
class Workspace:
    """Where and how a training runs."""

    checkpoints: Path
    logs: Path
    device: torch.device
    seed: int
    loggers: Sequence[Logger] = ()


class _ShuffledBatches:
    """Rows for each batch. Drawn only once an epoch has begun, and so after it is seeded."""

    def __init__(self, rows: int, batch_size: int) -> None:
        self._rows, self._batches = rows, max(round(rows / batch_size), 1)

    def __len__(self) -> int:
        return self._batches

    def __iter__(self) -> Iterator[torch.Tensor]:
        yield from torch.randperm(self._rows).tensor_split(self._batches)


class _Epochs(Callback):
    """Seeds each epoch on its own, saves after it, and shows progress."""

    def __init__(self, name: str, seed: int, checkpoint: Path) -> None:
        self._name, self._seed, self._checkpoint = name, seed, checkpoint

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        total, done = trainer.max_epochs, trainer.current_epoch
        self._bar = progress(None, f"Training the {self._name}", "epoch", total=total, initial=done)

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        sequence = np.random.SeedSequence([self._seed, trainer.current_epoch])
        torch.manual_seed(int(sequence.generate_state(1)[0]))

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
        if not np.isfinite(metrics["loss"]):
            raise CenderError(f"The {self._name}'s training diverged; lower its learning rate.")
        draft = self._checkpoint.with_suffix(".draft")
        trainer.save_checkpoint(draft, weights_only=False)
        draft.replace(self._checkpoint)
        for logger in trainer.loggers:
            logger.save()
        self._bar.set_postfix(metrics, refresh=False)
        self._bar.update()

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._bar.close()


def fit(
    module: KeepsBest,
    name: str,
    examples: Sequence[torch.Tensor],
    validation: Sequence[Any],
    epochs: int,
    batch_size: int,
    workspace: Workspace,
) -> None:
    """Train on the rows of `examples`, score on each item of `validation`, keep the best epoch."""
    checkpoint = workspace.checkpoints / f"{name}.ckpt"
    batches = DataLoader(
        TensorDataset(*examples),
        sampler=_ShuffledBatches(len(examples[0]), batch_size),
        batch_size=None,
        generator=torch.Generator(),
    )
    with quiet_trainer(
        workspace.device,
        _Epochs(name, workspace.seed, checkpoint),
        max_epochs=epochs,
        logger=[CSVLogger(workspace.logs, name), *workspace.loggers],
        num_sanity_val_steps=0,
        limit_val_batches=1.0 if validation else 0,
    ) as trainer:
        trainer.fit(
            module,
            batches,
            _AsOneLoader(validation),
            ckpt_path=checkpoint if checkpoint.exists() else None,
            weights_only=True,
        )
    module.restore_best()
    module.cpu().eval()


@dataclass(frozen=True)
class _AsOneLoader:
    """Lightning would take a plain list for a list of loaders."""

    items: Sequence[Any]

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.items)
