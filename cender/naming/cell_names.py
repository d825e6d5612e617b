"""The spelling of cell names, and their left-right pairs."""

import re
from collections.abc import Sequence

import numpy as np

from cender.core.types import Array

DOUBT = "?"
OTHER_SIDE = {"L": "R", "R": "L"}


def standard(name: str) -> str:
    """`aval` is AVAL, and VB02 is VB2."""
    return re.sub(r"(?<=[A-Z])0+(?=[1-9])", "", name.strip().upper())


def certain(names: Sequence[str] | Array) -> Array:
    """The names in standard spelling; empty where one is in doubt or is used twice."""
    spelled = np.array([standard(name) for name in names], object)
    _, kinds, counts = np.unique(spelled, return_inverse=True, return_counts=True)
    doubted = np.array([DOUBT in name for name in spelled], bool)
    return np.where(doubted | (counts[kinds] > 1), "", spelled)


def rows_of(names: Sequence[str] | Array, among: Sequence[str] | Array) -> Array:
    """-1 for a name that is not there."""
    rows = {name: row for row, name in enumerate(among)}
    return np.array([rows.get(name, -1) for name in names], int)


def partners(names: Sequence[str] | Array) -> Array:
    """The row of each cell's twin on the other side, or its own if it has none."""
    twins = rows_of([name[:-1] + OTHER_SIDE.get(name[-1], name[-1]) for name in names], names)
    return np.where(twins < 0, np.arange(len(twins)), twins)
