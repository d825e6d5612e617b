"""One process's part in a seeded training that can be stopped and resumed with the same result."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from cender.core.errors import CenderError, DivergenceError
from cender.core.paths import atomic_write
from cender.training.devices import is_out_of_gpu_memory
from cender.training.module import BestEpochModule
from cender.training.trainer import quiet_trainer

EpochReporter = Callable[[int, dict[str, float]], None]
"""Called with the number of finished epochs: at the start, then with each saved epoch's metrics."""


class ShuffledBatches(Callback):
    """Yields the row indices of each batch. They are drawn only after the epoch has been seeded.

    Every process draws the same batches, and takes its own rows of each.
    """

    def __init__(self, rows: int, batch_size: int, rank: int = 0, processes: int = 1) -> None:
        self._rows, self._batches = rows, max(round(rows / batch_size), 1)
        self._rank, self._processes, self._weight = rank, processes, 1.0
        self.smallest = rows // self._batches

    def __len__(self) -> int:
        return self._batches

    def __iter__(self) -> Iterator[Tensor]:
        for batch in torch.randperm(self._rows).tensor_split(self._batches):
            yield batch[self._rank :: self._processes]

    def on_train_batch_start(
        self, trainer: Trainer, module: LightningModule, batch: Any, index: int
    ) -> None:
        batch_size = self.smallest + (index < self._rows % self._batches)
        self._weight = len(batch[0]) * self._processes / batch_size

    def on_before_backward(self, trainer: Trainer, module: LightningModule, loss: Tensor) -> None:
        # DDP averages over processes, which is the mean over rows only if their shares are equal.
        if self._weight != 1:
            loss.register_hook(lambda gradient: gradient * self._weight)


@dataclass(frozen=True)
class ListLoader:
    """Wraps a list of batches, which Lightning would otherwise take for a list of loaders."""

    items: Sequence[Any]

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.items)


@dataclass(frozen=True)
class TrainingJob:
    """A module with the data and schedule to train it on."""

    module: BestEpochModule
    name: str
    examples: Sequence[torch.Tensor]
    validation: Sequence[Any]
    epochs: int
    batch_size: int
    seed: int

    def batches(self, rank: int = 0, processes: int = 1) -> ShuffledBatches:
        return ShuffledBatches(len(self.examples[0]), self.batch_size, rank, processes)


class _SeedAndSave(Callback):
    """Seeds each epoch on its own, and saves a checkpoint after it."""

    def __init__(self, job: TrainingJob, checkpoint: Path, report: EpochReporter) -> None:
        self._job, self._checkpoint, self._report = job, checkpoint, report

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.is_global_zero:
            self._report(trainer.current_epoch, {})

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        sequence = np.random.SeedSequence([self._job.seed, trainer.current_epoch])
        torch.manual_seed(int(sequence.generate_state(1)[0]))

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
        if not np.isfinite(metrics["loss"]):
            raise DivergenceError(
                f"The {self._job.name}'s training diverged; lower its learning rate."
            )
        if not trainer.is_global_zero:
            trainer.save_checkpoint(self._checkpoint, weights_only=False)  # only waits for rank 0
            return
        with atomic_write(self._checkpoint) as draft:
            trainer.save_checkpoint(draft, weights_only=False)
        self._report(trainer.current_epoch + 1, metrics)


def run_epochs(
    job: TrainingJob,
    batches: ShuffledBatches,
    device: torch.device,
    checkpoint: Path,
    report: EpochReporter,
    **options: Any,
) -> None:
    """Run the epochs that the checkpoint, if any, has not done. `options` go to the trainer."""
    loader = DataLoader(
        TensorDataset(*job.examples),
        sampler=batches,
        batch_size=None,
        generator=torch.Generator(),
        pin_memory=device.type == "cuda",
    )
    with quiet_trainer(
        device,
        batches,
        _SeedAndSave(job, checkpoint, report),
        max_epochs=job.epochs,
        num_sanity_val_steps=0,
        limit_val_batches=1.0 if job.validation else 0,
        use_distributed_sampler=False,
        **options,
    ) as trainer:
        try:
            trainer.fit(
                job.module,
                loader,
                ListLoader(job.validation),
                ckpt_path=checkpoint if checkpoint.exists() else None,
                weights_only=True,
            )
        except RuntimeError as error:
            if not is_out_of_gpu_memory(error):
                raise
            # Halving the batch unasked would change what is learned.
            raise CenderError(
                f"The GPU ({device}) ran out of memory in the {job.name}'s training; lower "
                f"{job.module.batch_setting} from {job.batch_size}, close other programs "
                "that use it, or give device=cpu."
            ) from None
