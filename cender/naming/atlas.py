"""The atlas of named cells, and the spelling and left-right pairs of their names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cender.core.types import Array
from cender.naming.variation import Variation

UNCERTAIN_SIGN = "?"
MIN_PAIRS = 10
OTHER_SIDE = {"L": "R", "R": "L"}


@dataclass(frozen=True)
class Atlas:
    """x runs along the straightened body, and z from its left side to its right."""

    names: Array  # (K,)
    shares: Array  # (K,) of the animals in which the cell was named
    positions: Variation
    colours: Variation | None  # on the scale of `normalise_colours`
    # What the published methods use: medians over the animals, with colours from `rank_colours`.
    median_positions: Array  # (K, 3)
    median_colours: Array | None  # (K, 3)
    matcher: dict[str, Array] | None = None  # the weights of the network that names with it

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def twins(self) -> Array:
        return find_twins(self.names)

    @property
    def has_sides(self) -> bool:
        """Whether it has enough pairs of cells for z = 0 to be its plane of symmetry."""
        return bool((self.twins != np.arange(len(self))).sum() >= 2 * MIN_PAIRS)


def normalise_name(name: str) -> str:
    """Spell a name the standard way: `aval` becomes AVAL, and VB02 becomes VB2."""
    return re.sub(r"(?<=[A-Z])0+(?=[1-9])", "", name.strip().upper())


def clean_names(names: Sequence[str] | Array) -> Array:
    """Normalise the names, and blank any that has a question mark or is used twice."""
    spelled = np.array([normalise_name(name) for name in names], object)
    _, kinds, counts = np.unique(spelled, return_inverse=True, return_counts=True)
    uncertain = np.array([UNCERTAIN_SIGN in name for name in spelled], bool)
    return np.where(uncertain | (counts[kinds] > 1), "", spelled)


def find_rows(names: Sequence[str] | Array, among: Sequence[str] | Array) -> Array:
    """Return each name's row in `among`, or -1."""
    rows = {name: row for row, name in enumerate(among)}
    return np.array([rows.get(name, -1) for name in names], int)


def find_twins(names: Sequence[str] | Array) -> Array:
    """Return the row of each cell's twin on the other side, or its own row if it has none."""
    twins = find_rows([name[:-1] + OTHER_SIDE.get(name[-1], name[-1]) for name in names], names)
    return np.where(twins < 0, np.arange(len(twins)), twins)


def find_classes(names: Sequence[str] | Array) -> Array:
    """Return the names without their side: AVA for AVAL, but AVL for AVL, which has no twin."""
    pairs = zip(names, find_twins(names) != np.arange(len(names)), strict=True)
    return np.array([name[:-1] if is_paired else name for name, is_paired in pairs], object)
