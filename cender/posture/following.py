"""Carrying the contour from one frame that shows a free animal to the next, through any coils."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cender.core.types import Array
from cender.geometry.curves import Curve, arc_lengths
from cender.posture.contour import POINTS, Contour, shape_change
from cender.posture.silhouettes import WIDTH, Silhouette

TIP = POINTS // 6  # the points that swing when an end searches
SWING = 0.9  # radians
SLIDE = 0.5 * WIDTH
DISTINCT = 0.3 * WIDTH  # contours that are nowhere further apart are one hypothesis
CHANGE = 1.0  # weight of a change of shape from one frame to the next
HOPELESS = 300.0  # a hypothesis that costs this much more than the best is dropped
EASY = 1.5  # up to this many times a free animal's usual cost, one guess is enough


class Path(NamedTuple):
    """A hypothesis, up to its latest frame."""

    cost: float
    contour: Array
    before: "Path | None"

    def history(self) -> tuple[Array, Array]:
        """Each frame's contour, and the cost up to it."""
        paths = [self]
        while paths[-1].before:
            paths.append(paths[-1].before)
        paths.reverse()
        return np.array([it.contour for it in paths]), np.array([it.cost for it in paths])


def touches_itself(contour: Array, radii: Array) -> bool:
    arc = arc_lengths(contour)
    gaps = np.abs(contour[:, None] - contour) - radii[:, None] - radii
    return bool((gaps[np.abs(arc[:, None] - arc) > 2.5 * WIDTH] < WIDTH / 4).any())


def _swung(contour: Array, angle: float) -> Array:
    links = np.diff(contour[TIP::-1]) * np.exp(1j * angle * np.linspace(0.5, 1.5, TIP))
    return np.r_[(contour[TIP] + np.cumsum(links))[::-1], contour[TIP:]]


def _guesses(contour: Array) -> Array:
    """The animal stays, crawls either way along itself, or swings either end."""
    curve = Curve.through(contour)
    slid = [curve.extended(SLIDE).at(curve.arc + step) for step in (SLIDE, -SLIDE)]
    swung = [_swung(contour[::end], angle)[::end] for end in (1, -1) for angle in (SWING, -SWING)]
    return np.array([contour, *slid, *swung])


def _next_paths(
    paths: list[Path], silhouette: Silhouette, shift: complex, model: Contour
) -> list[Path]:
    def grown(parents: list[Path], starts: Array) -> tuple[list[Path], Array]:
        contours = model.fitted(starts + shift, silhouette)
        own = model.costs(contours, silhouette)
        costs = own + CHANGE * shape_change(contours, np.array([it.contour for it in parents]))
        each = zip(costs, contours, parents, strict=True)
        return [Path(parent.cost + cost, contour, parent) for cost, contour, parent in each], own

    if len(paths) == 1 and not touches_itself(paths[0].contour, model.body.radii):
        plain, costs = grown(paths, paths[0].contour[None])
        if costs[0] < EASY * model.usual_cost:
            return plain
    guesses = [_guesses(path.contour) for path in paths]
    parents = [path for path, own in zip(paths, guesses, strict=True) for _ in own]
    ranked = sorted(grown(parents, np.vstack(guesses))[0], key=lambda it: it.cost)
    kept: list[Path] = []
    for path in ranked:
        is_new = all(np.abs(path.contour - other.contour).max() > DISTINCT for other in kept)
        if is_new and path.cost < ranked[0].cost + HOPELESS:
            kept.append(path)
    return kept[: model.settings.hypotheses]


def _followed(
    start: Array, silhouettes: Iterable[Silhouette], model: Contour, goal: Array | None = None
) -> tuple[Array, Array]:
    """The history of the best hypothesis. It should end at `goal`, either way round."""
    paths = [Path(0.0, start, None)]
    for before, silhouette in pairwise(silhouettes):
        paths = _next_paths(paths, silhouette, silhouette.centre - before.centre, model)
    if goal is not None:
        ends = np.array([goal, goal[::-1]])
        paths.sort(key=lambda it: it.cost + CHANGE * shape_change(ends, it.contour).min())
    return paths[0].history()


def onward(start: Array, silhouettes: Iterable[Silhouette], model: Contour) -> Array:
    """(T, POINTS) the contour in each silhouette, given that in the first."""
    return _followed(start, silhouettes, model)[0]


def between(
    start: Array,
    goal: Array,
    frames: Sequence[int],
    seen: Callable[[int], Silhouette],
    model: Contour,
) -> Array:
    """`onward`, where the last frame's contour is known too, though not which way round it is.

    A coil is followed from both sides, and the two are joined where that costs least.
    """
    ahead, so_far = _followed(start, map(seen, frames), model, goal)
    arrived = min(np.abs(ahead[-1] - it).max() for it in (goal, goal[::-1])) < DISTINCT
    if arrived and np.diff(so_far).max() < EASY * model.usual_cost:
        return ahead
    back, to_come = (it[::-1] for it in _followed(goal, map(seen, frames[::-1]), model, start))
    either = np.array([back, back[:, ::-1]])
    joins = so_far[:-1] + CHANGE * shape_change(either[:, 1:], ahead[:-1]) + to_come[1:]
    way, last = np.unravel_index(joins.argmin(), joins.shape)
    return np.vstack([ahead[: last + 1], either[way, last + 1 :]])
