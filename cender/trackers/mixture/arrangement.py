"""Where each nucleus belongs among its neighbours."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cender.core.types import Array
from cender.geometry.splines import bending_matrix, predicted_from_others

SMOOTHING = 10.0  # of the spline through the neighbours
LEARNING_RATE = 0.05  # of a nucleus's usual offset


@dataclass(frozen=True)
class Arrangement:
    """An offset is a nucleus's place less where a spline through the others puts it."""

    first: Array  # (N, 3) places from which the spline starts
    bending: Array  # (1, N, N)
    usual: Array  # (N, 3) offsets
    latest: Array  # (N, 3)

    @classmethod
    def of(cls, places: Array) -> Self:
        still = np.zeros_like(places)
        return cls(places, bending_matrix(places, SMOOTHING)[None], still, still)

    def _from_others(self, places: Array, seen: Array) -> Array:
        return self.first + predicted_from_others(self.bending, places - self.first, seen)[0]

    def expected(self, places: Array, seen: Array, recall: float) -> Array:
        """(N, 3) where the other nuclei, of those that are `seen`, say that each one is."""
        return self._from_others(places, seen) + self.latest + recall * (self.usual - self.latest)

    def updated(self, places: Array, seen: Array) -> Self:
        latest = np.where(seen[:, None], places - self._from_others(places, seen), self.usual)
        return replace(
            self, usual=self.usual + LEARNING_RATE * (latest - self.usual), latest=latest
        )
