"""Checking a cloud of neurons, and laying it out in the poses from which alignment starts."""

import numpy as np

from cender.core.errors import CenderError
from cender.core.types import Array
from cender.geometry.affine import to_principal_axes
from cender.geometry.midline import list_orientations, roll, straighten

LONG_ATLAS_RATIO = 2.5  # an atlas this many times as long as the cloud covers more of the body


def check_positions(positions: Array, owner: str, min_count: int) -> Array:
    positions = np.asarray(positions, float)
    if positions.ndim != 2 or positions.shape[1] != 3 or not np.isfinite(positions).all():
        raise CenderError(f"{owner} needs a finite x, y and z for each neuron.")
    if (count := len(np.unique(positions, axis=0))) < min_count:
        raise CenderError(f"{owner} has {count} distinct positions; give at least {min_count}.")
    return positions


def straighten_along_x(positions: Array) -> Array:
    """Put the cloud's long axis on x, and take out its bend in whichever plane that lies."""
    body = to_principal_axes(positions)
    bend_y, bend_z = np.linalg.lstsq(np.vander(body[:, 0], 3), body[:, 1:])[0][0]
    return straighten(roll(body, -np.arctan2(bend_z, bend_y)))


def _split_atlas(atlas: Array, body: Array) -> list[Array]:
    """Return the stretches of the atlas that the cloud may show."""
    x, length = atlas[:, 0], max(np.ptp(body[:, 0]), 1)
    if np.ptp(x) < LONG_ATLAS_RATIO * length:
        return [atlas]
    middles = np.arange(x.min() + length / 2, x.max(), length / 4)
    parts = sorted((atlas[abs(x - middle) <= length / 2] for middle in middles), key=len)
    return [part for part in parts if len(part) >= min(len(body), len(parts[-1])) / 2]


def make_starts(atlas: Array, body: Array, rolls: int) -> list[Array]:
    """Lay the cloud on each stretch of the atlas in every orientation. Both must lie along x."""
    turned = list_orientations(body, rolls)
    return [pose + part.mean(axis=0) for part in _split_atlas(atlas, body) for pose in turned]
