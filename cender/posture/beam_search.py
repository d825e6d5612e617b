"""A beam search that carries the contour through coils, between frames of an uncoiled animal."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cender.core.types import Array
from cender.geometry.curves import Curve, arc_lengths
from cender.posture.contour import POINTS, ContourModel, shape_change
from cender.posture.silhouettes import BODY_WIDTH, Silhouette

TIP_POINTS = POINTS // 6  # the points that swing when an end searches
SWING_ANGLE = 0.9  # radians
SLIDE_LENGTH = 0.5 * BODY_WIDTH
MIN_SEPARATION = 0.3 * BODY_WIDTH  # contours that are nowhere further apart are one hypothesis
CHANGE_WEIGHT = 1.0  # of a change of shape from one frame to the next
MAX_EXTRA_COST = 300.0  # a hypothesis that costs this much more than the best is dropped
GOOD_FIT_RATIO = 1.5  # up to this many times a free animal's typical cost, one start is enough


class Hypothesis(NamedTuple):
    """One candidate sequence of contours, as its latest frame and a link to the one before."""

    cost: float
    contour: Array
    previous: "Hypothesis | None"

    def history(self) -> tuple[Array, Array]:
        """Return each frame's contour, and the cost up to it."""
        paths = [self]
        while paths[-1].previous:
            paths.append(paths[-1].previous)
        paths.reverse()
        return np.array([path.contour for path in paths]), np.array([path.cost for path in paths])


def is_self_touching(contour: Array, radii: Array) -> bool:
    arc = arc_lengths(contour)
    gaps = np.abs(contour[:, None] - contour) - radii[:, None] - radii
    return bool((gaps[np.abs(arc[:, None] - arc) > 2.5 * BODY_WIDTH] < BODY_WIDTH / 4).any())


def _swing_tip(contour: Array, angle: float) -> Array:
    turns = np.exp(1j * angle * np.linspace(0.5, 1.5, TIP_POINTS))
    links = np.diff(contour[TIP_POINTS::-1]) * turns
    return np.r_[(contour[TIP_POINTS] + np.cumsum(links))[::-1], contour[TIP_POINTS:]]


def _propose_moves(contour: Array) -> Array:
    """Return contours in which the animal stays, crawls either way, or swings either end."""
    curve = Curve.from_points(contour)
    slid = [curve.extend(SLIDE_LENGTH).at(curve.arc + way * SLIDE_LENGTH) for way in (1, -1)]
    angles = SWING_ANGLE, -SWING_ANGLE
    swung = [_swing_tip(contour[::end], angle)[::end] for end in (1, -1) for angle in angles]
    return np.array([contour, *slid, *swung])


def _advance(
    paths: list[Hypothesis], silhouette: Silhouette, shift: complex, model: ContourModel
) -> list[Hypothesis]:
    def grow(parents: list[Hypothesis], starts: Array) -> tuple[list[Hypothesis], Array]:
        contours = model.fit(starts + shift, silhouette)
        fit_costs = model.costs(contours, silhouette)
        changes = shape_change(contours, np.array([parent.contour for parent in parents]))
        totals = [parent.cost for parent in parents] + (fit_costs + CHANGE_WEIGHT * changes)
        return list(map(Hypothesis, totals, contours, parents)), fit_costs

    if len(paths) == 1 and not is_self_touching(paths[0].contour, model.body.radii):
        unmoved, costs = grow(paths, paths[0].contour[None])
        if costs[0] < GOOD_FIT_RATIO * model.typical_cost:
            return unmoved
    proposals = [_propose_moves(path.contour) for path in paths]
    parents = [path for path, moves in zip(paths, proposals, strict=True) for _ in moves]
    ranked = sorted(grow(parents, np.vstack(proposals))[0], key=lambda path: path.cost)
    kept: list[Hypothesis] = []
    for path in ranked:
        is_new = all(np.abs(path.contour - other.contour).max() > MIN_SEPARATION for other in kept)
        if is_new and path.cost < ranked[0].cost + MAX_EXTRA_COST:
            kept.append(path)
    return kept[: model.settings.hypotheses]


def follow_contour(
    start: Array, silhouettes: Iterable[Silhouette], model: ContourModel, goal: Array | None = None
) -> tuple[Array, Array]:
    """Return each silhouette's contour and running cost, ending near `goal` either way round."""
    paths = [Hypothesis(0.0, start, None)]
    for previous, silhouette in pairwise(silhouettes):
        paths = _advance(paths, silhouette, silhouette.centre - previous.centre, model)
    if goal is not None:
        ends = np.array([goal, goal[::-1]])
        paths.sort(key=lambda p: p.cost + CHANGE_WEIGHT * shape_change(ends, p.contour).min())
    return paths[0].history()


def follow_between(
    start: Array,
    goal: Array,
    frames: Sequence[int],
    segment: Callable[[int], Silhouette],
    model: ContourModel,
) -> Array:
    """Return each frame's contour, given the first and, either way round, the last.

    A coil is followed from both sides, and the two are joined where that costs least.
    """
    ahead, so_far = follow_contour(start, map(segment, frames), model, goal)
    arrived = min(np.abs(ahead[-1] - end).max() for end in (goal, goal[::-1])) < MIN_SEPARATION
    if arrived and np.diff(so_far).max() < GOOD_FIT_RATIO * model.typical_cost:
        return ahead
    backwards = follow_contour(goal, map(segment, frames[::-1]), model, start)
    back, to_come = (part[::-1] for part in backwards)
    either = np.array([back, back[:, ::-1]])
    joins = so_far[:-1] + CHANGE_WEIGHT * shape_change(either[:, 1:], ahead[:-1]) + to_come[1:]
    way, last = np.unravel_index(joins.argmin(), joins.shape)
    return np.vstack([ahead[: last + 1], either[way, last + 1 :]])
