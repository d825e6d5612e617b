"""Registration vectors (Fig 4B): for each neuron, its match in every reference volume."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from cender.core.progress import progress
from cender.core.threads import map_in_threads
from cender.core.types import Array, Points
from cender.geometry.assignment import match_closest_within
from cender.geometry.midline import HALF_TURN, straighten
from cender.geometry.mixture_registration import GaussianMixture, register_mixture
from cender.tracking.nerve.settings import NerveSettings
from cender.tracking.sampling import sample_evenly

HEADING_REFERENCES = 8  # volumes by which the heading of each is judged
MASS_RANGE, SIZE_RANGE = (0.25, 4.0), (0.67, 1.5)  # of the volume's median
VARIANCES = [1, 4, 6]  # the columns of xx, yy and zz in an ellipsoid
UNMATCHED = -1


def _divide_by_median(values: Array, limits: tuple[float, float]) -> Array:
    """Divide by the volume's median, so that bleaching has no effect. Unknown values become 1."""
    known = np.isfinite(values) & (values > 0)
    median = np.median(values[known]) if known.any() else 1.0
    return np.where(known, values / median, 1).clip(*limits)


def _widths(points: Points) -> Array:
    """Return each neuron's width from its ellipsoid, or else its boxes; NaN without either."""
    widths = np.full(len(points), np.nan)
    if points.ellipsoids is not None:
        widths = np.sqrt(points.ellipsoids[:, VARIANCES].clip(0).mean(axis=1))
    if np.isnan(widths).all() and points.regions:
        sides = points.regions.boxes[:, 2:] - points.regions.boxes[:, :2]
        np.fmax.at(widths, points.regions.neuron, sides.mean(axis=1))
    return widths


def build_cloud(points: Points, settings: NerveSettings) -> GaussianMixture:
    positions, masses = points.positions, np.ones(len(points))
    positions = straighten(positions) if settings.straighten else positions - positions.mean(axis=0)
    if not settings.weighted:
        return GaussianMixture(positions, masses, masses)
    if points.ellipsoids is not None:
        masses = _divide_by_median(points.ellipsoids[:, 0], MASS_RANGE)
    return GaussianMixture(positions, masses, _divide_by_median(_widths(points), SIZE_RANGE))


def _reverse(cloud: GaussianMixture) -> GaussianMixture:
    return replace(cloud, positions=cloud.positions * HALF_TURN)


def align_headings(
    clouds: Sequence[GaussianMixture], settings: NerveSettings
) -> list[GaussianMixture]:
    """Turn the clouds to face one way, since straightening leaves open which end is the nose."""
    parameters = settings.scales, settings.steps, settings.stiffness

    def vote(cloud: GaussianMixture, others: Sequence[GaussianMixture]) -> Array:
        forward = register_mixture(cloud, others, *parameters).correlation
        return forward - register_mixture(_reverse(cloud), others, *parameters).correlation

    sample = [clouds[index] for index in sample_evenly(clouds, HEADING_REFERENCES)]
    agreement = np.array([vote(cloud, sample) for cloud in sample])
    np.fill_diagonal(agreement, 0)
    signs = np.linalg.eigh(agreement + agreement.T)[1][:, -1]
    sample = [_reverse(c) if s * signs[0] < 0 else c for c, s in zip(sample, signs, strict=True)]
    judged = map_in_threads(vote, ((cloud, sample) for cloud in clouds), len(clouds))
    votes = progress(judged, "Finding headings", total=len(clouds))
    return [c if v.sum() >= 0 else _reverse(c) for c, v in zip(clouds, votes, strict=True)]


@dataclass(frozen=True)
class RegistrationVectors:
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


def register_to_references(
    clouds: Sequence[GaussianMixture],
    references: Sequence[GaussianMixture],
    settings: NerveSettings,
) -> RegistrationVectors:
    sizes = np.array([len(reference) for reference in references])
    parameters = settings.scales, settings.steps, settings.stiffness

    def find_matches(cloud: GaussianMixture) -> Array:
        matches = np.full((len(cloud), len(sizes)), UNMATCHED, np.min_scalar_type(-sizes.max()))
        fits = register_mixture(cloud, references, *parameters)
        for entries, moved, reference in zip(matches.T, fits.moved, references, strict=True):
            rows, columns = match_closest_within(moved, reference.positions, settings.match_radius)
            entries[rows] = columns
        return matches

    found = map_in_threads(find_matches, ((cloud,) for cloud in clouds), len(clouds))
    return RegistrationVectors(list(progress(found, "Registering", total=len(clouds))), sizes)
