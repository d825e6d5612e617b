"""Poses from which to align a cloud whose orientation is unknown."""

from collections.abc import Iterator

import numpy as np

from cender.core.types import Array
from cender.geometry.midline import HALF_TURN, roll, straighten
from cender.geometry.rigid import in_principal_axes

MUCH_LONGER = 2.5  # an atlas this many times as long as the cloud covers more of the body


def along_x(positions: Array) -> Array:
    """The cloud with its long axis on x, and its bend taken out in whichever plane it lies."""
    body = in_principal_axes(positions)
    bend_y, bend_z = np.linalg.lstsq(np.vander(body[:, 0], 3), body[:, 1:])[0][0]
    return straighten(roll(body, -np.arctan2(bend_z, bend_y)))


def _parts(atlas: Array, body: Array) -> list[Array]:
    """The stretches of the atlas that the cloud may show."""
    x, length = atlas[:, 0], max(np.ptp(body[:, 0]), 1)
    if np.ptp(x) < MUCH_LONGER * length:
        return [atlas]
    middles = np.arange(x.min() + length / 2, x.max(), length / 4)
    parts = sorted((atlas[abs(x - middle) <= length / 2] for middle in middles), key=len)
    return [part for part in parts if len(part) >= min(len(body), len(parts[-1])) / 2]


def starts(atlas: Array, body: Array, rolls: int) -> Iterator[Array]:
    """Both headings at each roll. Both clouds lie along x."""
    for part in _parts(atlas, body):
        for heading in (1, HALF_TURN):
            for angle in np.arange(rolls) * 2 * np.pi / rolls:
                yield roll(body * heading, angle) + part.mean(axis=0)
