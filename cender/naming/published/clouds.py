"""The check that every cloud of neurons passes on its way in."""

from collections.abc import Iterator

import numpy as np

from cender.core.errors import CenderError
from cender.core.types import Array
from cender.geometry.affine import to_principal_axes
from cender.geometry.midline import HALF_TURN, roll, straighten

LONG_ATLAS_RATIO = 2.5  # an atlas this many times as long as the cloud covers more of the body


def check_positions(positions: Array, owner: str, fewest: int) -> Array:
    positions = np.asarray(positions, float)
    if positions.ndim != 2 or positions.shape[1] != 3 or not np.isfinite(positions).all():
        raise CenderError(f"{owner} needs a finite x, y and z for each neuron.")
    if (count := len(np.unique(positions, axis=0))) < fewest:
        raise CenderError(f"{owner} has {count} distinct positions; give at least {fewest}.")
    return positions


def straighten_along_x(positions: Array) -> Array:
    """The cloud with its long axis on x, and its bend taken out in whichever plane it lies."""
    body = to_principal_axes(positions)
    bend_y, bend_z = np.linalg.lstsq(np.vander(body[:, 0], 3), body[:, 1:])[0][0]
    return straighten(roll(body, -np.arctan2(bend_z, bend_y)))


def _split_atlas(atlas: Array, body: Array) -> list[Array]:
    """The stretches of the atlas that the cloud may show."""
    x, length = atlas[:, 0], max(np.ptp(body[:, 0]), 1)
    if np.ptp(x) < LONG_ATLAS_RATIO * length:
        return [atlas]
    middles = np.arange(x.min() + length / 2, x.max(), length / 4)
    parts = sorted((atlas[abs(x - middle) <= length / 2] for middle in middles), key=len)
    return [part for part in parts if len(part) >= min(len(body), len(parts[-1])) / 2]


def make_starts(atlas: Array, body: Array, rolls: int) -> Iterator[Array]:
    """Both headings at each roll. Both clouds lie along x."""
    for part in _split_atlas(atlas, body):
        for heading in (1, HALF_TURN):
            for angle in np.arange(rolls) * 2 * np.pi / rolls:
                yield roll(body * heading, angle) + part.mean(axis=0)
