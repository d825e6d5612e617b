"""The batches of a training, and each process's share of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor


class ShuffledBatches(Callback):
    """Rows for each batch. Drawn only once an epoch has begun, and so after it is seeded.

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
        whole = self.smallest + (index < self._rows % self._batches)
        self._weight = len(batch[0]) * self._processes / whole

    def on_before_backward(self, trainer: Trainer, module: LightningModule, loss: Tensor) -> None:
        # DDP averages over processes, which is the mean over rows only if their shares are equal.
        if self._weight != 1:
            loss.register_hook(lambda gradient: gradient * self._weight)


@dataclass(frozen=True)
class AsOneLoader:
    """Lightning would take a plain list for a list of loaders."""

    items: Sequence[Any]

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.items)
