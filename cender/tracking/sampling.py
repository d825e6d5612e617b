"""Choosing volumes to stand for a recording."""

from collections.abc import Sequence, Sized

import numpy as np

from cender.core.types import Array

MIN_FULLNESS = 0.7  # of the usual number of neurons; less is a fault of the image


def find_well_filled(volumes: Sequence[Sized]) -> Array:
    """The indices of those with neither far fewer nor far more neurons than is usual."""
    fullness = np.array([len(volume) for volume in volumes]) / typical_size(volumes)
    return np.flatnonzero((fullness >= MIN_FULLNESS) & (fullness * MIN_FULLNESS <= 1))


def sample_evenly(volumes: Sequence[Sized], count: int) -> Array:
    """The indices of up to so many well-filled volumes, evenly spaced in time."""
    usable = find_well_filled(volumes)
    return np.array(
        [part[len(part) // 2] for part in np.array_split(usable, min(count, len(usable)))]
    )


def typical_size(volumes: Sequence[Sized]) -> int:
    """The neurons in a good volume: a median that leans to the fuller ones, as many may be bad."""
    sizes = [len(points) for points in volumes]
    return int(np.quantile(sizes, 0.5, weights=np.sqrt(sizes), method="inverted_cdf"))
