"""From registration vectors to identities (Fig 4C).

The tree is built from a sample of whole volumes, so that its memory is the same at any length.
Every volume's neurons then join its clusters, at most one to each.
"""

from collections.abc import Iterator

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.sparse import csr_array, vstack

from cender.core.types import UNKNOWN, Array
from cender.geometry.assignment import match_by_gain, match_probabilities
from cender.tracking.base import Identities
from cender.tracking.nerve.settings import NerveSettings
from cender.tracking.nerve.vectors import RegistrationVectors
from cender.tracking.sampling import find_well_filled, sample_evenly

ROWS_PER_BATCH = 256
MAX_DUPLICATES = 0.35  # the share of a cluster's neurons that may share their volume with another
ROUNDS = 3  # of assigning the neurons and moving the centres
SHARPNESS = 3.5  # log odds of an id for each unit of correlation
EPSILON = 1e-9


class Correlator:
    """Pearson's correlation of binary vectors with fixed ones, sparse or not."""

    def __init__(self, fixed: csr_array | Array) -> None:
        self._fixed, self._length = fixed.T.copy(), fixed.shape[1]
        self._sums = fixed.sum(axis=1)
        self._norms = self._norm(self._sums, (fixed * fixed).sum(axis=1))

    def _norm(self, sums: Array, squares: Array) -> Array:
        return np.sqrt(np.maximum(squares - sums**2 / self._length, EPSILON))

    def __call__(self, binary: csr_array) -> Array:
        sums = binary.sum(axis=1)
        covariance = binary @ self._fixed - np.outer(sums, self._sums) / self._length
        return covariance / np.outer(self._norm(sums, sums), self._norms)


def _distances(binary: csr_array) -> Array:
    """Return 1 − correlation for all pairs, in SciPy's condensed form."""
    count, correlations = binary.shape[0], Correlator(binary)
    distances, filled = np.empty(count * (count - 1) // 2), 0
    for start in range(0, count, ROWS_PER_BATCH):
        for index, row in enumerate(correlations(binary[start : start + ROWS_PER_BATCH]), start):
            distances[filled : (filled := filled + count - index - 1)] = 1 - row[index + 1 :]
    return distances.clip(0, out=distances)


def _cut_tree(binary: csr_array, volume: Array, min_correlation: float) -> Iterator[list[int]]:
    """Yield the rows of each largest branch that is alike enough and seldom repeats a volume."""
    growing = {row: [row] for row in range(len(volume))}
    merges = linkage(_distances(binary), "average") if len(volume) > 1 else []
    for node, (left, right, distance, size) in enumerate(merges, len(volume)):
        parts = [growing.pop(int(child)) for child in (left, right) if int(child) in growing]
        rows = [row for part in parts for row in part]
        doubles = size - len(set(volume[rows].tolist()))
        if len(parts) == 2 and 1 - distance >= min_correlation and doubles <= MAX_DUPLICATES * size:
            growing[node] = rows
        else:
            yield from parts
    yield from growing.values()


def _initial_centres(vectors: RegistrationVectors, settings: NerveSettings) -> Array:
    largest = max(len(vectors.matches[index]) for index in find_well_filled(vectors.matches))
    sample = sample_evenly(vectors.matches, max(settings.clustered // largest, 2))
    binary = vstack([vectors.binary(index) for index in sample], "csr")
    volume = np.repeat(sample, [len(vectors.matches[index]) for index in sample])
    # A branch has only the most typical of its neuron's vectors, so it may yet grow.
    min_size = settings.min_presence * len(sample) / 2
    branches = _cut_tree(binary, volume, settings.min_correlation)
    centres = [binary[rows].sum(axis=0) for rows in branches if len(rows) >= min_size]
    return np.reshape(centres, (-1, binary.shape[1]))


def _assign_to_clusters(
    vectors: RegistrationVectors, centres: Array, min_correlation: float
) -> tuple[list[Identities], Array]:
    """Return each volume's answer, and the sum of the vectors that joined each cluster."""
    correlations, sums, answers = Correlator(centres), np.zeros_like(centres), []
    for index in range(len(vectors)):
        binary = vectors.binary(index)
        gain = correlations(binary) - min_correlation
        rows, columns = match_by_gain(gain)
        answer = Identities.given(np.full(len(gain), UNKNOWN))
        answer.ids[rows] = columns
        odds = np.where(gain > 0, SHARPNESS * gain, -np.inf)
        answer.confidence[rows] = match_probabilities(odds)[rows, columns]
        cells = binary[rows].tocoo()
        sums[columns[cells.row], cells.col] += 1
        answers.append(answer)
    return answers, sums


def cluster_vectors(vectors: RegistrationVectors, settings: NerveSettings) -> list[Identities]:
    centres, usable = _initial_centres(vectors, settings), find_well_filled(vectors.matches)
    for _ in range(ROUNDS):
        answers, centres = _assign_to_clusters(vectors, centres, settings.min_correlation)
        ids = np.concatenate([answers[index].ids for index in usable])
        presence = np.bincount(ids[ids != UNKNOWN], minlength=len(centres)) / len(usable)
        centres = centres[presence >= settings.min_presence]
    return _assign_to_clusters(vectors, centres, settings.min_correlation)[0]
