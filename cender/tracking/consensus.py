"""Finding missing and misplaced neurons by other volumes' votes (Nguyen et al. 2017, Fig 5)."""

from dataclasses import dataclass

import numpy as np

from cender.core.progress import progress
from cender.core.types import Array
from cender.geometry.fitting import bending_matrix, predict_from_others

REFERENCE_VOLUMES = 16
SMOOTHING = 4.0  # µm; a centre is noisy, so a spline need not pass through it
MIN_SHARED = 12  # neurons that a reference and a volume must have in common
CONFIDENT = 0.5  # confidence from which a neuron helps to place the others
OUTLIER_SIGMAS = 3.0
MIN_OUTLIER_DISTANCE = 4.0  # µm; any nearer, the consensus would point at the same nucleus


@dataclass(frozen=True)
class Tracks:
    """Every identity in every volume. Both arrays are NaN where it has no neuron."""

    positions: Array  # (T, M, 3)
    confidence: Array  # (T, M)

    @property
    def seen(self) -> Array:
        return ~np.isnan(self.confidence)


@dataclass(frozen=True)
class Consensus:
    positions: Array  # (T, M, 3) where the other neurons put each identity; NaN if they cannot
    spread: Array  # (T, M) standard deviation of the votes, in µm
    outliers: Array  # (T, M) whether the identity's neuron is too far from there


class _Voters:
    """The most confident volume of each stretch of the recording, which votes on the others."""

    def __init__(self, tracks: Tracks) -> None:
        scores = np.nansum(tracks.confidence, axis=1)
        usable = np.flatnonzero((tracks.confidence >= CONFIDENT).sum(axis=1) >= MIN_SHARED)
        stretches = [part for part in np.array_split(usable, REFERENCE_VOLUMES) if len(part)]
        self._volumes = np.array([part[scores[part].argmax()] for part in stretches], int)
        self._present = tracks.confidence[self._volumes] >= CONFIDENT
        # An identity that a reference lacks is tied to nothing there, and gets no vote from it.
        self._bending = np.tile(np.eye(self._present.shape[1]), (len(stretches), 1, 1))
        for bending, t, rows in zip(self._bending, self._volumes, self._present, strict=True):
            bending[np.ix_(rows, rows)] = bending_matrix(tracks.positions[t, rows], SMOOTHING)

    def vote(self, t: int, positions: Array, known: Array) -> tuple[Array, Array]:
        """Return the weighted centroid of the votes for each identity, and their spread."""
        shared = self._present & known
        voting = (shared.sum(axis=1) >= MIN_SHARED) & (self._volumes != t)
        if not voting.any():
            return np.full(positions.shape, np.nan), np.full(len(positions), np.nan)
        votes = predict_from_others(self._bending, positions, known)[voting]
        errors = np.where(shared[voting], ((votes - positions) ** 2).sum(axis=2), np.nan)
        # A reference in a similar posture predicts the known neurons better, and counts for more.
        weights = self._present[voting] / (np.nanmean(errors, axis=1, keepdims=True) + 0.1) ** 2
        weights /= np.where(weights.any(axis=0), weights.sum(axis=0), np.nan)
        centroids = np.einsum("rm,rma->ma", weights, votes)
        return centroids, np.sqrt((weights * ((votes - centroids) ** 2).sum(axis=2)).sum(axis=0))


def find_consensus(tracks: Tracks, fixed: Array) -> Consensus:
    """Predict each identity from the others. Those that are (T, M) `fixed` are never outliers."""
    voters, known = _Voters(tracks), tracks.confidence >= CONFIDENT
    positions, spread = np.empty_like(tracks.positions), np.empty_like(tracks.confidence)
    for t in progress(range(len(known)), "Filling gaps"):
        positions[t], spread[t] = voters.vote(t, tracks.positions[t], known[t])

    # Votes can agree and all miss a neuron that always wanders, so its typical error counts too.
    errors = np.linalg.norm(positions - tracks.positions, axis=2)
    typical = np.ma.median(np.ma.masked_invalid(errors), axis=0).filled(np.nan)

    def find_outliers() -> Array:
        limit = np.maximum(OUTLIER_SIGMAS * np.hypot(spread, typical), MIN_OUTLIER_DISTANCE)
        # A confident neuron must be twice as far: the animal can jerk between a volume's slices.
        limit = np.where(known, 2 * limit, limit)
        return (np.linalg.norm(positions - tracks.positions, axis=2) > limit) & ~fixed

    # A real outlier drags its neighbours' votes along, so all suspects are tried again without any.
    suspects = find_outliers()
    for t in np.flatnonzero((suspects & known).any(axis=1)).tolist():
        positions[t], spread[t] = voters.vote(t, tracks.positions[t], known[t] & ~suspects[t])
    return Consensus(positions, spread, suspects & find_outliers())
