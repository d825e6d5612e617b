"""Choosing volumes to stand for a recording."""

from collections.abc import Sequence, Sized

import numpy as np

from cender.core.types import Array
from cender.identity.template import LEAST_FULLNESS, usual_size


def well_filled(volumes: Sequence[Sized]) -> Array:
    """The indices of those with neither far fewer nor far more neurons than is usual."""
    fullness = np.array([len(volume) for volume in volumes]) / usual_size(volumes)
    return np.flatnonzero((fullness >= LEAST_FULLNESS) & (fullness * LEAST_FULLNESS <= 1))


def spread_over(volumes: Sequence[Sized], count: int) -> Array:
    """The indices of up to so many well-filled volumes, evenly spaced in time."""
    usable = well_filled(volumes)
    return np.array(
        [part[len(part) // 2] for part in np.array_split(usable, min(count, len(usable)))]
    )
