"""Which end of each frame's contour is the head."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from cender.core.errors import CenderError
from cender.core.types import Array
from cender.posture.contour import shape_change

MAX_SHAPE_CHANGE = (
    60.0  # a change of shape beyond which the contour was not followed, but found again
)
MIN_FREE_FRAMES = 5  # of a free animal, for its looks to count
FLIP_CORRELATION = -0.5  # correlation of looks that overrules following through a coil


def _flip_risks(contours: Array, touching: Array) -> Array:
    """(T,) how easily the ends may have changed places just before each frame."""
    changes = np.r_[0, shape_change(contours[1:], contours[:-1])]
    return changes + MAX_SHAPE_CHANGE / 2 * touching


def _flip_by_appearance(looks: Array, touching: Array, doubts: Array) -> Array:
    """(T,) whether to turn each contour, so that every free stretch looks like those before."""
    swapped, known, last = np.zeros(len(looks), bool), np.zeros(looks[0].size), 0
    lopsided = (looks - looks[..., ::-1]).reshape(len(looks), -1)
    for run in np.split(
        np.arange(len(looks)), np.flatnonzero(touching | (doubts > MAX_SHAPE_CHANGE))
    ):
        free = run[~touching[run]]
        if len(free) < MIN_FREE_FRAMES:
            continue
        own = lopsided[free].sum(axis=0) * (-1 if swapped[free[0]] else 1)
        if known.any():
            weakest = last + 1 + doubts[last + 1 : free[0] + 1].argmax()
            likeness = own @ known / max(np.linalg.norm(own) * np.linalg.norm(known), 1e-9)
            if likeness < (0 if doubts[weakest] > MAX_SHAPE_CHANGE else FLIP_CORRELATION):
                swapped[weakest:] ^= True
                own = -own
        known, last = known + own, free[-1]
    return swapped


def _is_head_first(contours: Array, doubts: Array) -> bool:
    """Bends travel from head to tail, unless the animal backs. The stage makes no difference."""
    links = np.diff(contours)
    bends = np.angle(links[:, 1:] / links[:, :-1])
    slopes = np.gradient(bends[1:] + bends[:-1], axis=1)
    travel = -(np.diff(bends, axis=0) * slopes).sum(axis=1)[doubts[1:] < MAX_SHAPE_CHANGE / 2]
    # Each frame has one vote, since backing is brief but fast.
    return bool(np.sign(travel).sum() >= 0)


def _flip_by_noses(contours: Array, doubts: Array, noses: Mapping[int, complex]) -> Array:
    wrong = {
        row: abs(contours[row, -1] - at) < abs(contours[row, 0] - at) for row, at in noses.items()
    }
    swapped = np.full(len(contours), wrong[min(wrong)])
    for before, row in pairwise(sorted(wrong)):
        swapped[before + 1 + doubts[before + 1 : row + 1].argmax() :] = wrong[row]
    return swapped


def require_near_an_end(contour: Array, nose: complex, t: int) -> None:
    near, far = np.sort(np.abs(contour[[0, -1]] - nose))
    if not near < far / 2:
        raise CenderError(
            f"In frame {t}, ({nose.real:g}, {nose.imag:g}) is not clearly at one end of an animal; "
            "give centreline.noses=[t,x,y] in pixels, in a frame where the ends are apart."
        )


def is_tail_first(
    contours: Array, looks: Array, touching: Array, noses: Mapping[int, complex]
) -> Array:
    """(T,) whether each contour starts at the tail.

    `looks` are (T, K, POINTS) measures along each; `noses` are the user's, by row.
    """
    doubts = _flip_risks(contours, touching)
    swapped = _flip_by_appearance(looks, touching, doubts)
    contours = np.where(swapped[:, None], contours[:, ::-1], contours)
    if noses:
        return swapped ^ _flip_by_noses(contours, doubts, noses)
    return swapped ^ (not _is_head_first(contours, doubts))
