"""Which volumes are worth labelling next."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from cender.core.types import Array, Points
from cender.identity.template import LEAST_FULLNESS, usual_size

SECTIONS = 8
MOST_CANDIDATES = 2000


def _outlines(positions: Array) -> Array:
    """(2, features): the centres of equal sections of a cloud along its long axis, from each end.

    It needs no ids, which are least reliable in the postures that most need labels.
    """
    centred = positions - positions.mean(axis=0)
    plane = centred[:, 0] + 1j * centred[:, 1]
    plane = plane * np.exp(-0.5j * np.angle((plane**2).sum()))
    body = np.column_stack([plane.real, plane.imag, centred[:, 2]])[np.argsort(plane.real)]
    sections = np.array_split(np.repeat(body, SECTIONS, axis=0), SECTIONS)
    centres = np.stack([section.mean(axis=0) for section in sections])
    return np.stack([centres.ravel(), (centres[::-1] * [-1, -1, 1]).ravel()])


def _posture_distances(first: Sequence[Points], second: Sequence[Points]) -> Array:
    ones, others = (np.stack([_outlines(v.positions) for v in part]) for part in (first, second))
    return np.minimum(*(cdist(ones[:, 0], others[:, end]) for end in (0, 1)))


def worth_labelling(volumes: Sequence[Points], done: Array) -> Array:
    """Indices of the well-filled volumes that are not yet `done`."""
    sizes = np.array([len(points) for points in volumes])
    return np.flatnonzero(~done & (sizes >= LEAST_FULLNESS * usual_size(volumes)))


def covering_postures(
    volumes: Sequence[Points], candidates: Array, labelled: Sequence[Points], count: int
) -> list[int]:
    """One by one, the candidate that brings the others nearest to a labelled posture."""
    if not len(candidates):
        return []
    candidates = candidates[:: -(-len(candidates) // MOST_CANDIDATES)]
    clouds = [volumes[index] for index in candidates]
    costs = _posture_distances(clouds, [*clouds, *labelled]) ** 2
    nearest = costs[:, len(clouds) :].min(axis=1, initial=costs.max())
    chosen: list[int] = []
    for _ in range(min(count, len(clouds))):
        left = np.minimum(costs[:, : len(clouds)], nearest[:, None]).sum(axis=0)
        left[chosen] = np.inf
        chosen.append(int(left.argmin()))
        nearest = np.minimum(nearest, costs[:, chosen[-1]])
    return candidates[chosen].tolist()


def least_sure(quality: Array, candidates: Array, count: int) -> list[int]:
    """The candidates of lowest quality. Adjacent volumes share a posture, so one stands for all."""
    chosen: list[int] = []
    apart = min(3, len(quality) // max(4 * count, 1))
    for index in candidates[np.argsort(quality[candidates], kind="stable")].tolist():
        if len(chosen) < count and all(abs(index - other) > apart for other in chosen):
            chosen.append(index)
    return chosen
