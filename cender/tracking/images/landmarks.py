"""Landmarks: the tracked points from which each volume's nuclei are sought in the image."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from cender.core.types import Array
from cender.io.tables import XYZ, rows_by_volume
from cender.tracking.images.template import MIN_LANDMARKS
from cender.tracking.sampling import sample_evenly


@dataclass(frozen=True)
class Landmarks:
    table: pd.DataFrame  # t, id, x, y, z, and whether a person has `pinned` it

    @cached_property
    def _rows(self) -> dict[int, Array]:
        by_volume = rows_by_volume(self.table)
        return {t: rows for t, rows in by_volume.items() if len(rows) >= MIN_LANDMARKS}

    @property
    def times(self) -> list[int]:
        """The volumes that have enough landmarks to place the other nuclei."""
        return list(self._rows)

    @property
    def ids(self) -> Array:
        return np.unique(self.table["id"])

    def at(self, t: int, ids: Array) -> tuple[Array, Array]:
        """Return these ids' (M, 3) landmarks, NaN where there is none, and which are pinned."""
        points, pinned = np.full((len(ids), 3), np.nan), np.zeros(len(ids), bool)
        rows = self._rows.get(t, np.empty(0, int))
        wanted, found = np.nonzero(ids[:, None] == self.table["id"].to_numpy()[rows])
        points[wanted] = self._positions[rows[found]]
        pinned[wanted] = self.table["pinned"].to_numpy()[rows[found]]
        return points, pinned

    @cached_property
    def _positions(self) -> Array:
        return self.table[XYZ].to_numpy(float)

    def select(self, times: Collection[int]) -> Self:
        return type(self)(self.table[self.table["t"].isin(times)].reset_index(drop=True))

    def sample(self, count: int) -> list[int]:
        """Choose up to `count` well-tracked volumes, spread over the recording."""
        return np.array(self.times)[sample_evenly(list(self._rows.values()), count)].tolist()

    def cover(self, times: list[int]) -> Self:
        """Select these volumes, and one more for each id, or pin of an id, that they all lack."""
        usable = self.table[self.table["t"].isin(self.times)]
        chosen_first = usable.iloc[np.argsort(~usable["t"].isin(times).to_numpy(), kind="stable")]
        return self.select([*times, *chosen_first.drop_duplicates(["id", "pinned"])["t"]])
