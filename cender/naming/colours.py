"""The colours of nuclei in a NeuroPAL image."""

from collections.abc import Iterable
from functools import reduce

import numpy as np
from scipy.ndimage import map_coordinates

from cender.core.types import Array, VoxelSize

STEPS = 5  # samples across the sphere


def brightness_at(volume: Array, voxel: VoxelSize, positions: Array, radius: float) -> Array:
    """(N,) means over a sphere around each position."""
    offsets = np.stack(np.meshgrid(*[np.linspace(-1, 1, STEPS)] * 3), axis=-1).reshape(-1, 3)
    places = (positions[:, None] + radius * offsets[(offsets**2).sum(axis=1) <= 1]) / voxel
    volume = volume.astype(np.float32) if volume.dtype == np.float16 else volume
    return map_coordinates(volume, places.T[::-1], float, order=1, mode="nearest").mean(axis=0)


def _evened(volume: Array) -> Array:
    dark, bright = np.percentile(volume[:, ::2, ::2], [50, 99.9]).tolist()
    return (volume.astype(np.float32) - dark) / (bright - dark or 1)


def all_colours_together(volumes: Iterable[Array]) -> Array:
    """A channel that shows a nucleus of any colour, whatever each channel's gain."""
    return reduce(np.add, map(_evened, volumes))
