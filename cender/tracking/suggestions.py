"""Which volumes are worth labelling next."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from cender.core.types import Array, Points
from cender.geometry.midline import HALF_TURN, align_long_axis
from cender.tracking.sampling import MIN_FULLNESS, typical_size

SECTIONS = 8
MAX_CANDIDATES = 2000


def _outlines(positions: Array) -> Array:
    """(2, features): the centres of equal sections of a cloud along its long axis, from each end.

    It needs no ids, which are least reliable in the postures that most need labels.
    """
    body = align_long_axis(positions)
    body = body[np.argsort(body[:, 0])]
    sections = np.array_split(np.repeat(body, SECTIONS, axis=0), SECTIONS)
    centres = np.stack([section.mean(axis=0) for section in sections])
    return np.stack([centres.ravel(), (centres[::-1] * HALF_TURN).ravel()])


def _posture_distances(clouds: Sequence[Points], labelled: Sequence[Points]) -> Array:
    """From each of `clouds` to each of them, and then to each labelled volume."""
    outlines = np.stack([_outlines(points.positions) for points in (*clouds, *labelled)])
    return np.minimum(*(cdist(outlines[: len(clouds), 0], outlines[:, end]) for end in (0, 1)))


def find_candidates(volumes: Sequence[Points], done: Array) -> Array:
    """Indices of the well-filled volumes that are not yet `done`."""
    sizes = np.array([len(points) for points in volumes])
    return np.flatnonzero(~done & (sizes >= MIN_FULLNESS * typical_size(volumes)))


def choose_by_posture(
    volumes: Sequence[Points], candidates: Array, labelled: Sequence[Points], count: int
) -> list[int]:
    """One by one, the candidate that brings the others nearest to a labelled posture."""
    if not len(candidates):
        return []
    candidates = candidates[:: -(-len(candidates) // MAX_CANDIDATES)]
    clouds = [volumes[index] for index in candidates]
    costs = _posture_distances(clouds, labelled) ** 2
    nearest = costs[:, len(clouds) :].min(axis=1, initial=costs.max())
    chosen: list[int] = []
    for _ in range(min(count, len(clouds))):
        left = np.minimum(costs[:, : len(clouds)], nearest[:, None]).sum(axis=0)
        left[chosen] = np.inf
        chosen.append(int(left.argmin()))
        nearest = np.minimum(nearest, costs[:, chosen[-1]])
    return candidates[chosen].tolist()


def choose_by_quality(quality: Array, candidates: Array, count: int) -> list[int]:
    """The candidates of lowest quality. Adjacent volumes share a posture, so one stands for all."""
    chosen: list[int] = []
    apart = min(3, len(quality) // max(4 * count, 1))
    for index in candidates[np.argsort(quality[candidates], kind="stable")].tolist():
        if len(chosen) < count and all(abs(index - other) > apart for other in chosen):
            chosen.append(index)
    return chosen
