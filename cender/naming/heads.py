"""One animal's nuclei, and how their colours are read and made comparable between animals."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.stats import rankdata

from cender.core.types import Array, VoxelSize

MIRROR = np.array([1.0, 1.0, -1.0])
DARK_PERCENTILE, BRIGHT_PERCENTILE = 5, 95  # of a channel's nuclei
LOG_OFFSET = 0.05  # of the range between them; keeps the logarithm from stretching noise
UNIFORM_SPREAD = 12**-0.5
SPHERE_SAMPLES = 5  # across the diameter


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


def normalise_colours(colours: Array) -> Array:
    """Return logarithms that ignore a channel's gain and offset, spread as if over 0 to 1."""
    dark, bright = np.nanpercentile(colours, [DARK_PERCENTILE, BRIGHT_PERCENTILE], axis=0)
    scaled = np.maximum(colours - dark, 0) / np.where(bright > dark, bright - dark, 1)
    logs = np.log(scaled + LOG_OFFSET)
    spread = np.maximum(np.nanstd(logs, axis=0), 1e-9)
    return 0.5 + UNIFORM_SPREAD * (logs - np.nanmean(logs, axis=0)) / spread


def rank_colours(colours: Array) -> Array:
    """Return ranks from 0 to 1 within each channel."""
    return (rankdata(colours, axis=0, nan_policy="omit") - 0.5) / np.isfinite(colours).sum(axis=0)


def measure_brightness(volume: Array, voxel: VoxelSize, positions: Array, radius: float) -> Array:
    """Return the volume's mean over a sphere around each of (N, 3) positions."""
    steps = np.linspace(-1, 1, SPHERE_SAMPLES)
    offsets = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(-1, 3)
    places = (positions[:, None] + radius * offsets[(offsets**2).sum(axis=1) <= 1]) / voxel
    volume = volume.astype(np.float32) if volume.dtype == np.float16 else volume
    return map_coordinates(volume, places.T[::-1], float, order=1, mode="nearest").mean(axis=0)


def _normalise_channel(volume: Array) -> Array:
    dark, bright = np.percentile(volume[:, ::2, ::2], [50, 99.9]).tolist()
    return (volume.astype(np.float32) - dark) / (bright - dark or 1)


def merge_channels(volumes: Iterable[Array]) -> Array:
    """Add up channels into one that shows a nucleus of any colour, whatever their gains."""
    return reduce(np.add, map(_normalise_channel, volumes))
