"""What a stage is given for one step of its work on a recording, on whichever machine that runs."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cender.core.errors import CenderError, one_line
from cender.core.types import Array, Recording

if TYPE_CHECKING:
    import torch

Tables = dict[str, pd.DataFrame]
"""What a step returns, by name."""


def arrays_to_tables(arrays: Mapping[str, Array]) -> Tables:
    """Make each array a column, whose heading is its shape."""
    return {
        name: pd.DataFrame({" ".join(map(str, np.shape(array))): np.ravel(array)})
        for name, array in arrays.items()
    }


def tables_to_arrays(tables: Tables) -> dict[str, Array]:
    return {
        name: column.to_numpy(copy=True).reshape([*map(int, shape.split())])
        for name, table in tables.items()
        for shape, column in table.items()
    }


@dataclass(frozen=True)
class StepContext:
    recording: Recording
    device: "torch.device"
    advance: Callable[[], Any]  # moves the progress bar on by one volume
    skipped: dict[int, str] = field(default_factory=dict)  # by t, why a volume has no result

    def try_read(self, t: int, channels: Collection[int]) -> list[Array] | None:
        """The volume in each channel, or None if it cannot be read and is therefore skipped."""
        try:
            return [self.recording.read(t, channel) for channel in channels]
        except (CenderError, OSError) as error:
            self.skipped[t] = one_line(error)
            return None

    def read_volumes(
        self, times: Iterable[int], channels: Collection[int]
    ) -> Iterator[tuple[int, list[Array]]]:
        """Yield each t that can be read, with its volume in each channel."""
        for t in times:
            if (volumes := self.try_read(t, channels)) is not None:
                yield t, volumes
            self.advance()
