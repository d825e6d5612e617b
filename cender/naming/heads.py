"""One animal's nuclei, made comparable with those of other animals and microscopes."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.stats import rankdata

from cender.core.types import Array

MIRROR = np.array([1.0, 1.0, -1.0])
DARK, BRIGHT = 5, 95  # percentiles of a channel's nuclei
GLOW = 0.05  # of the range between them; keeps the logarithm from stretching noise
UNIFORM_SPREAD = 12**-0.5


@dataclass(frozen=True)
class Head:
    positions: Array  # (N, 3) µm, in any orientation
    colours: Array | None  # (N, 3) red, green and blue in any units; NaN where unread
    names: Array  # (N,) as far as they are known; else empty

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, rows: Array) -> Self:
        colours = None if self.colours is None else self.colours[rows]
        return type(self)(self.positions[rows], colours, self.names[rows])

    def mirrored(self) -> Self:
        return replace(self, positions=self.positions * MIRROR)


def levels(colours: Array) -> Array:
    """Logarithms that do not depend on a channel's gain or offset, spread as if over 0 to 1."""
    dark, bright = np.nanpercentile(colours, [DARK, BRIGHT], axis=0)
    logs = np.log(np.maximum(colours - dark, 0) / np.where(bright > dark, bright - dark, 1) + GLOW)
    spread = np.maximum(np.nanstd(logs, axis=0), 1e-9)
    return 0.5 + UNIFORM_SPREAD * (logs - np.nanmean(logs, axis=0)) / spread


def ranks(colours: Array) -> Array:
    """From 0 to 1 within each channel."""
    return (rankdata(colours, axis=0, nan_policy="omit") - 0.5) / np.isfinite(colours).sum(axis=0)
