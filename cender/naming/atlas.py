"""What is known of each named cell."""

from dataclasses import dataclass

from cender.core.types import Array
from cender.naming.variation import Variation


@dataclass(frozen=True)
class Atlas:
    """x runs along the straightened body, and z from its left side to its right."""

    names: Array  # (K,)
    shares: Array  # (K,) of the animals in which the cell was named
    positions: Variation
    colours: Variation | None  # as `heads.levels`
    # What the published methods use: medians over the animals, with colours as `heads.ranks`.
    median_positions: Array  # (K, 3)
    median_colours: Array | None  # (K, 3)

    def __len__(self) -> int:
        return len(self.names)
