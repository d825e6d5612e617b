"""A network's examples, and the DataModule that serves them in batches."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, Self

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor, distributed
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    DistributedSampler,
    RandomSampler,
    SequentialSampler,
)

from cender.core.types import Array


class VolumeBatch:
    """A whole volume to score or predict. It is made of arrays, and a step moves what it needs."""

    def to(self, *_: Any, **__: Any) -> Self:
        return self  # so Lightning does not take it apart in search of tensors


def draw_generator() -> np.random.Generator:
    """Seed a generator from PyTorch's. Processes that train together get different ones."""
    is_shared = distributed.is_available() and distributed.is_initialized()
    rank = distributed.get_rank() if is_shared else 0
    return np.random.default_rng(int(torch.randint(2**62, ())) + rank)


class Rows(Dataset[tuple[Tensor, ...]]):
    """Arrays with a row for each example. As tensors, they would have to fit in shared memory."""

    def __init__(self, *arrays: Array) -> None:
        self.arrays = arrays

    def __len__(self) -> int:
        return len(self.arrays[0])

    def __getitem__(self, row: Any) -> tuple[Tensor, ...]:
        return tuple(torch.as_tensor(array[row]) for array in self.arrays)

    def __getitems__(self, rows: list[int]) -> Any:
        return self[np.array(rows)]


class LazyVolumes(Dataset[Any]):
    """Reads each volume only when its turn comes."""

    def __init__(self, read: Callable[[Any], Any], keys: Sequence[Any]) -> None:
        self._read, self._keys = read, keys

    def __len__(self) -> int:
        return len(self._keys)

    def __getitem__(self, index: int) -> Any:
        return self._read(self._keys[index])


@dataclass(frozen=True)
class Origin:
    """What a training set was made from. It travels with the set, whichever way that is loaded."""

    split: dict[str, list[Any]]
    settings: Any
    ids: list[int] | None = None  # of the classes


@dataclass(frozen=True)
class Examples:
    training: Any  # a Dataset whose `__getitems__` returns a whole batch
    batch_size: int  # which the processes share
    validation: Sequence[Any] = ()  # a `VolumeBatch` for each volume

    @property
    def batches(self) -> int:
        return max(round(len(self.training) / self.batch_size), 1)


class _EvenBatches(BatchSampler):
    """Uses every row, without a last batch so small that batch normalisation fails on it."""

    def __init__(self, sampler: Any, batches: int, drop_last: bool = False) -> None:
        super().__init__(sampler, max(len(sampler) // batches, 1), drop_last)
        self.batches, self._rows = batches, len(sampler)

    def __len__(self) -> int:
        return self.batches

    def __iter__(self) -> Iterator[list[int]]:
        rows = np.fromiter(islice(self.sampler, self._rows), int)
        for batch in np.array_split(rows, self.batches):
            yield batch.tolist()


def _as_it_is(batch: Any) -> Any:
    return batch


def load_volumes(volumes: Any, shared: bool = False) -> DataLoader[Any]:
    """Return a loader of one volume at a time. Unless they are `shared`, each process gets all.

    Lightning repeats volumes to share them equally, which would bias a score on a few.
    """
    sampler: Any = None if shared else DistributedSampler(volumes, 1, 0, shuffle=False)
    return DataLoader(
        volumes, None, sampler=sampler, collate_fn=_as_it_is, generator=torch.Generator()
    )


class VolumeDataModule(LightningDataModule):
    """Serves `examples`. The DataModules of `cender.nn` make them from the user's files."""

    def __init__(self) -> None:
        super().__init__()
        self.examples: Examples | None = None  # if set, these are served whatever the module
        self.split: dict[str, list[Any]] = {}  # the volumes for training, validation and test

    def prepare_examples(self) -> Examples:
        assert self.examples
        return self.examples

    def setup(self, stage: str) -> None:
        if stage in ("fit", "validate"):
            self.prepare_examples()

    def train_dataloader(self) -> DataLoader[Any]:
        examples, trainer = self.prepare_examples(), self.trainer
        # With several processes, Lightning puts its DistributedSampler in place of this one.
        shuffled = RandomSampler(examples.training, generator=torch.default_generator)
        is_fixed = getattr(trainer, "overfit_batches", 0)
        order = SequentialSampler(examples.training) if is_fixed else shuffled
        return DataLoader(
            examples.training,
            batch_sampler=_EvenBatches(order, examples.batches),
            collate_fn=_as_it_is,
            generator=torch.Generator(),  # or starting an epoch would draw from the global one
            pin_memory=trainer is not None and trainer.strategy.root_device.type == "cuda",
        )

    def val_dataloader(self) -> DataLoader[Any]:
        return load_volumes(self.prepare_examples().validation)
