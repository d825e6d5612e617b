"""Choosing volumes to stand for a recording."""

from collections.abc import Sequence, Sized

import numpy as np

from cender.core.types import Array

MIN_FULLNESS = 0.7  # of the typical number of neurons; less is a fault of the image


def find_well_filled(volumes: Sequence[Sized]) -> Array:
    """Return the indices of the volumes whose number of neurons is near the typical one."""
    fullness = np.array([len(volume) for volume in volumes]) / typical_size(volumes)
    return np.flatnonzero((fullness >= MIN_FULLNESS) & (fullness * MIN_FULLNESS <= 1))


def sample_evenly(volumes: Sequence[Sized], count: int) -> Array:
    """Return the indices of up to `count` well-filled volumes, evenly spaced in time."""
    usable = find_well_filled(volumes)
    stretches = np.array_split(usable, min(count, len(usable)))
    return np.array([stretch[len(stretch) // 2] for stretch in stretches])


def typical_size(volumes: Sequence[Sized]) -> int:
    """The median number of neurons, weighted towards fuller volumes since many may be bad."""
    sizes = [len(points) for points in volumes]
    return int(np.quantile(sizes, 0.5, weights=np.sqrt(sizes), method="inverted_cdf"))
