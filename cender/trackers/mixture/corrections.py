"""What a person's marks in a later volume change in the mixture."""

import numpy as np

from cender.core.types import Array, Points
from cender.geometry.assignment import match_closest_within

SAME_NUCLEUS = 1.5  # µm between a mark and a Gaussian
LEAST_AGREEING, LEAST_LEAP = 3, 6.0  # marks, and µm: they then say that the whole head has moved


def _rows(ids: Array, wanted: Array) -> Array:
    return (ids == wanted[:, None]).argmax(axis=1)


def leap(places: Array, ids: Array, marks: Points) -> Array | None:
    """The move that most marks agree on, if it is too far for a mistake among neighbours."""
    if len(marks) < LEAST_AGREEING:
        return None
    offsets = marks.positions - places[_rows(ids, marks.ids)]
    move = np.median(offsets, axis=0)
    scatter = np.median(np.linalg.norm(offsets - move, axis=1))
    return move if np.linalg.norm(move) > max(LEAST_LEAP, 2 * scatter) else None


def corrected(places: Array, ids: Array, marks: Points) -> tuple[Array, Array]:
    """The Gaussians' places and ids. A Gaussian at a mark trades ids with the marked one, since
    its size is that nucleus's. Where there is none, the marked one moves there."""
    places, ids = places.copy(), ids.copy()
    for mark, row in zip(*match_closest_within(marks.positions, places, SAME_NUCLEUS), strict=True):
        ids[ids == marks.ids[mark]], ids[row] = ids[row], marks.ids[mark]
    places[_rows(ids, marks.ids)] = marks.positions
    return places, ids
