"""Which end of each frame's contour is the head."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from cender.core.errors import CenderError
from cender.core.types import Array
from cender.posture.contour import shape_change

MAX_SHAPE_CHANGE = 60.0  # beyond this, the contour was not followed but lost and found again
MIN_FREE_FRAMES = 5  # in a run, for the animal's appearance in it to count
FLIP_CORRELATION = -0.5  # an appearance this contrary overrules the following through a coil


def _flip_risks(contours: Array, touching: Array) -> Array:
    """Return how easily the ends may have changed places just before each of T frames."""
    changes = np.r_[0, shape_change(contours[1:], contours[:-1])]
    return changes + MAX_SHAPE_CHANGE / 2 * touching


def _flip_by_appearance(profiles: Array, touching: Array, risks: Array) -> Array:
    """Return whether to reverse each contour, so that every free run looks like those before."""
    flipped, known, last = np.zeros(len(profiles), bool), np.zeros(profiles[0].size), 0
    asymmetry = (profiles - profiles[..., ::-1]).reshape(len(profiles), -1)
    breaks = np.flatnonzero(touching | (risks > MAX_SHAPE_CHANGE))
    for run in np.split(np.arange(len(profiles)), breaks):
        free = run[~touching[run]]
        if len(free) < MIN_FREE_FRAMES:
            continue
        current = asymmetry[free].sum(axis=0) * (-1 if flipped[free[0]] else 1)
        if known.any():
            weakest = last + 1 + risks[last + 1 : free[0] + 1].argmax()
            cosine = current @ known / max(np.linalg.norm(current) * np.linalg.norm(known), 1e-9)
            if cosine < (0 if risks[weakest] > MAX_SHAPE_CHANGE else FLIP_CORRELATION):
                flipped[weakest:] ^= True
                current = -current
        known, last = known + current, free[-1]
    return flipped


def _is_head_first(contours: Array, risks: Array) -> bool:
    """Bends travel from head to tail, unless the animal backs. The stage makes no difference."""
    links = np.diff(contours)
    bends = np.angle(links[:, 1:] / links[:, :-1])
    slopes = np.gradient(bends[1:] + bends[:-1], axis=1)
    travel = -(np.diff(bends, axis=0) * slopes).sum(axis=1)[risks[1:] < MAX_SHAPE_CHANGE / 2]
    # Each frame has one vote, since backing is brief but fast.
    return bool(np.sign(travel).sum() >= 0)


def _flip_by_noses(contours: Array, risks: Array, noses: Mapping[int, complex]) -> Array:
    wrong = {
        row: abs(contours[row, -1] - at) < abs(contours[row, 0] - at) for row, at in noses.items()
    }
    flipped = np.full(len(contours), wrong[min(wrong)])
    for before, row in pairwise(sorted(wrong)):
        flipped[before + 1 + risks[before + 1 : row + 1].argmax() :] = wrong[row]
    return flipped


def require_near_an_end(contour: Array, nose: complex, t: int) -> None:
    near, far = np.sort(np.abs(contour[[0, -1]] - nose))
    if not near < far / 2:
        raise CenderError(
            f"In frame {t}, ({nose.real:g}, {nose.imag:g}) is not clearly at one end of an animal; "
            "give centreline.noses=[t,x,y] in pixels, in a frame where the ends are apart."
        )


def is_tail_first(
    contours: Array, profiles: Array, touching: Array, noses: Mapping[int, complex]
) -> Array:
    """Return whether each of T contours starts at the tail.

    `profiles` are (T, K, POINTS) measures along each. `noses` are the user's points, by row.
    """
    risks = _flip_risks(contours, touching)
    flipped = _flip_by_appearance(profiles, touching, risks)
    contours = np.where(flipped[:, None], contours[:, ::-1], contours)
    if noses:
        return flipped ^ _flip_by_noses(contours, risks, noses)
    return flipped ^ (not _is_head_first(contours, risks))
