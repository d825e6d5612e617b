"""Registration vectors (Fig 4B): for each neuron, its match in every reference volume."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from cender.core.progress import progress
from cender.core.threads import in_order
from cender.core.types import Array
from cender.geometry.assignment import match_closest_within
from cender.geometry.mixture_registration import Cloud, registered
from cender.trackers.nerve.settings import NerveSettings

UNMATCHED = -1


@dataclass(frozen=True)
class Vectors:
    """Kept as indices, at two bytes a match; the binary form is made only as it is needed."""

    matches: Sequence[Array]  # for each volume (N, K): a neuron of each reference, or UNMATCHED
    sizes: Array  # (K,) of the references

    def __len__(self) -> int:
        return len(self.matches)

    def binary(self, volume: int) -> csr_array:
        """(N, D), with a column for each neuron of each reference."""
        matches, starts = self.matches[volume], np.cumsum(self.sizes) - self.sizes
        rows, references = np.nonzero(matches != UNMATCHED)
        cells = rows, starts[references] + matches[rows, references]
        return csr_array((np.ones(len(rows), np.float32), cells), (len(matches), self.sizes.sum()))


def registration_vectors(
    clouds: Sequence[Cloud], references: Sequence[Cloud], settings: NerveSettings
) -> Vectors:
    sizes = np.array([len(reference) for reference in references])

    def matches_of(cloud: Cloud) -> Array:
        matches = np.full((len(cloud), len(sizes)), UNMATCHED, np.min_scalar_type(-sizes.max()))
        fits = registered(cloud, references, settings.scales, settings.steps, settings.stiffness)
        for own, moved, reference in zip(matches.T, fits.moved, references, strict=True):
            rows, columns = match_closest_within(moved, reference.positions, settings.match_radius)
            own[rows] = columns
        return matches

    found = in_order(matches_of, ((cloud,) for cloud in clouds), len(clouds))
    return Vectors(list(progress(found, "Registering", total=len(clouds))), sizes)
