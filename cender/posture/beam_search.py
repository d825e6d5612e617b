"""Carrying the contour from one frame that shows a free animal to the next, through any coils."""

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
CHANGE_WEIGHT = 1.0  # weight of a change of shape from one frame to the next
MAX_EXTRA_COST = 300.0  # a hypothesis that costs this much more than the best is dropped
GOOD_FIT_RATIO = 1.5  # up to this many times a free animal's usual cost, one guess is enough


class Hypothesis(NamedTuple):
    """A hypothesis, up to its latest frame."""

    cost: float
    contour: Array
    before: "Hypothesis | None"

    def history(self) -> tuple[Array, Array]:
        """Each frame's contour, and the cost up to it."""
        paths = [self]
        while paths[-1].before:
            paths.append(paths[-1].before)
        paths.reverse()
        return np.array([it.contour for it in paths]), np.array([it.cost for it in paths])


def is_self_touching(contour: Array, radii: Array) -> bool:
    arc = arc_lengths(contour)
    gaps = np.abs(contour[:, None] - contour) - radii[:, None] - radii
    return bool((gaps[np.abs(arc[:, None] - arc) > 2.5 * BODY_WIDTH] < BODY_WIDTH / 4).any())


def _swing_tip(contour: Array, angle: float) -> Array:
    links = np.diff(contour[TIP_POINTS::-1]) * np.exp(
        1j * angle * np.linspace(0.5, 1.5, TIP_POINTS)
    )
    return np.r_[(contour[TIP_POINTS] + np.cumsum(links))[::-1], contour[TIP_POINTS:]]


def _propose_moves(contour: Array) -> Array:
    """The animal stays, crawls either way along itself, or swings either end."""
    curve = Curve.from_points(contour)
    slid = [
        curve.extend(SLIDE_LENGTH).at(curve.arc + step) for step in (SLIDE_LENGTH, -SLIDE_LENGTH)
    ]
    swung = [
        _swing_tip(contour[::end], angle)[::end]
        for end in (1, -1)
        for angle in (SWING_ANGLE, -SWING_ANGLE)
    ]
    return np.array([contour, *slid, *swung])


def _advance(
    paths: list[Hypothesis], silhouette: Silhouette, shift: complex, model: ContourModel
) -> list[Hypothesis]:
    def grown(parents: list[Hypothesis], starts: Array) -> tuple[list[Hypothesis], Array]:
        contours = model.fit(starts + shift, silhouette)
        own = model.costs(contours, silhouette)
        costs = own + CHANGE_WEIGHT * shape_change(
            contours, np.array([it.contour for it in parents])
        )
        each = zip(costs, contours, parents, strict=True)
        return [
            Hypothesis(parent.cost + cost, contour, parent) for cost, contour, parent in each
        ], own

    if len(paths) == 1 and not is_self_touching(paths[0].contour, model.body.radii):
        plain, costs = grown(paths, paths[0].contour[None])
        if costs[0] < GOOD_FIT_RATIO * model.typical_cost:
            return plain
    guesses = [_propose_moves(path.contour) for path in paths]
    parents = [path for path, own in zip(paths, guesses, strict=True) for _ in own]
    ranked = sorted(grown(parents, np.vstack(guesses))[0], key=lambda it: it.cost)
    kept: list[Hypothesis] = []
    for path in ranked:
        is_new = all(np.abs(path.contour - other.contour).max() > MIN_SEPARATION for other in kept)
        if is_new and path.cost < ranked[0].cost + MAX_EXTRA_COST:
            kept.append(path)
    return kept[: model.settings.hypotheses]


def _search(
    start: Array, silhouettes: Iterable[Silhouette], model: ContourModel, goal: Array | None = None
) -> tuple[Array, Array]:
    """The history of the best hypothesis. It should end at `goal`, either way round."""
    paths = [Hypothesis(0.0, start, None)]
    for before, silhouette in pairwise(silhouettes):
        paths = _advance(paths, silhouette, silhouette.centre - before.centre, model)
    if goal is not None:
        ends = np.array([goal, goal[::-1]])
        paths.sort(key=lambda it: it.cost + CHANGE_WEIGHT * shape_change(ends, it.contour).min())
    return paths[0].history()


def follow_forward(start: Array, silhouettes: Iterable[Silhouette], model: ContourModel) -> Array:
    """(T, POINTS) the contour in each silhouette, given that in the first."""
    return _search(start, silhouettes, model)[0]


def follow_between(
    start: Array,
    goal: Array,
    frames: Sequence[int],
    seen: Callable[[int], Silhouette],
    model: ContourModel,
) -> Array:
    """`onward`, where the last frame's contour is known too, though not which way round it is.

    A coil is followed from both sides, and the two are joined where that costs least.
    """
    ahead, so_far = _search(start, map(seen, frames), model, goal)
    arrived = min(np.abs(ahead[-1] - it).max() for it in (goal, goal[::-1])) < MIN_SEPARATION
    if arrived and np.diff(so_far).max() < GOOD_FIT_RATIO * model.typical_cost:
        return ahead
    back, to_come = (it[::-1] for it in _search(goal, map(seen, frames[::-1]), model, start))
    either = np.array([back, back[:, ::-1]])
    joins = so_far[:-1] + CHANGE_WEIGHT * shape_change(either[:, 1:], ahead[:-1]) + to_come[1:]
    way, last = np.unravel_index(joins.argmin(), joins.shape)
    return np.vstack([ahead[: last + 1], either[way, last + 1 :]])
