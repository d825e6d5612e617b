"""The check that every cloud of neurons passes on its way in."""

import numpy as np

from cender.core.errors import CenderError
from cender.core.types import Array


def checked_positions(positions: Array, owner: str, fewest: int) -> Array:
    positions = np.asarray(positions, float)
    if positions.ndim != 2 or positions.shape[1] != 3 or not np.isfinite(positions).all():
        raise CenderError(f"{owner} needs a finite x, y and z for each neuron.")
    if (count := len(np.unique(positions, axis=0))) < fewest:
        raise CenderError(f"{owner} has {count} distinct positions; give at least {fewest}.")
    return positions
