"""Running a Lightning module over batches of volumes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from pytorch_lightning import LightningModule

from cender.core.progress import progress
from cender.training.devices import quiet_trainer


@dataclass(frozen=True)
class _Batches:
    load: Callable[[int], Any]
    volumes: int
    size: int
    task: str

    def __len__(self) -> int:
        return -(-self.volumes // self.size)

    def __iter__(self) -> Iterator[list[Any]]:
        with progress(None, self.task, total=self.volumes) as bar:
            for start in range(0, self.volumes, self.size):
                indices = range(start, min(start + self.size, self.volumes))
                bar.update(len(indices))
                yield [self.load(index) for index in indices]


def predict(
    module: LightningModule,
    load: Callable[[int], Any],
    volumes: int,
    batch_size: int,
    device: torch.device,
    task: str,
) -> list[Any]:
    """The module's answer for each volume. Volumes are loaded only as they are needed."""
    with quiet_trainer(device) as trainer:
        batches: Any = trainer.predict(module, _Batches(load, volumes, batch_size, task))
    return [answer for batch in batches or () for answer in batch]
