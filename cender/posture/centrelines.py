"""The centreline of every frame of a behaviour movie."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain, pairwise

import numpy as np

from cender.core.errors import CenderError
from cender.core.progress import progress
from cender.core.types import Array
from cender.geometry.curves import arc_lengths, resample_evenly
from cender.geometry.hulls import Circles, inscribe_circles
from cender.posture.beam_search import follow_between, follow_forward, is_self_touching
from cender.posture.clocks import background_level
from cender.posture.contour import POINTS, BodyProfile, ContourModel
from cender.posture.orientation import is_tail_first, require_near_an_end
from cender.posture.settings import CentrelineSettings
from cender.posture.silhouettes import BODY_WIDTH, BodySegmenter, Silhouette

SAMPLED_FRAMES = 24  # frames in which the animal is measured
SEGMENT_FRAMES, RETRY_FRAMES = (
    20,
    5,
)  # frames after which a free animal is looked for, and looked for again
LENGTH_RANGE = (0.9, 1.1)  # of a free animal, in its usual one
AREA_RANGE = (0.5, 1.6)  # beyond them the object is not the animal, as in a flash
MAX_TYPICAL_COST = 1.5  # for each pixel of its length; a clear image gives about 0.3
CACHED_SILHOUETTES = 400

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Centrelines:
    """In the movie's pixels. A frame that shows no animal is NaN."""

    points: Array  # (T, POINTS) x + iy, from the nose
    widths: Array  # (POINTS,) of the body
    touching: Array  # (T,) whether the body touches itself
    costs: Array  # (T,) the contour's energy, in that of a free animal
    brightness: Array  # (T,) of the background


def _try_inscribing(silhouette: Silhouette) -> Circles | None:
    try:
        return inscribe_circles(np.column_stack([silhouette.outline.real, silhouette.outline.imag]))
    except CenderError:
        return None


def _is_whole(circles: Circles, length: float) -> bool:
    return LENGTH_RANGE[0] < arc_lengths(circles.centres)[-1] / length < LENGTH_RANGE[1]


def _fit_from_circles(
    circles: Circles, silhouette: Silhouette, model: ContourModel
) -> tuple[Array, float]:
    contours = model.fit(
        resample_evenly(circles.centres, circles.centres, POINTS)[None], silhouette
    )
    return contours[0], model.costs(contours, silhouette)[0]


def _measure_animal(
    samples: dict[int, Silhouette], settings: CentrelineSettings
) -> tuple[ContourModel, float, int]:
    """The contour for this animal, its area, and the first of the frames that show it free."""
    free = {t: circles for t, it in samples.items() if (circles := _try_inscribing(it))}
    if not free:
        raise CenderError(
            "None of the frames that were tried shows one whole animal that does not "
            "touch itself; give images of the whole body, or check centreline.field and "
            "centreline.threshold."
        )
    lengths = [arc_lengths(circles.centres)[-1] for circles in free.values()]
    length = float(np.percentile(lengths, 50, method="higher"))
    free = {t: it for t, it in free.items() if _is_whole(it, length)}
    radii = np.median(
        [resample_evenly(it.centres, it.radii, POINTS) for it in free.values()], axis=0
    )
    lines = {t: resample_evenly(it.centres, it.centres, POINTS) for t, it in free.items()}
    shades = np.median([samples[t].shade(line) for t, line in lines.items()], axis=0)
    model = ContourModel(
        BodyProfile(length, (radii + radii[::-1]) / 2, (shades + shades[::-1]) / 2), settings
    )
    cost = np.median(
        [_fit_from_circles(circles, samples[t], model)[1] for t, circles in free.items()]
    )
    if cost > MAX_TYPICAL_COST * length:
        raise CenderError(
            "The animal's outline has holes, or is ragged; try another centreline.threshold, or "
            "give masks as the movie."
        )
    area = np.median([samples[t].area for t in free])
    return replace(model, typical_cost=float(cost)), float(area), min(free)


def _fit_if_free(silhouette: Silhouette, model: ContourModel) -> Array | None:
    """The contour of an animal that is free, and so needs no earlier frame."""
    circles = _try_inscribing(silhouette)
    if circles and _is_whole(circles, model.body.length):
        return _fit_from_circles(circles, silhouette, model)[0]
    return None


def _follow_segments(
    frames: Iterator[int], start: Array, seen: Callable[[int], Silhouette], model: ContourModel
) -> Iterator[tuple[int, Array]]:
    """Each of the frames with its contour, given that of the first."""
    stretch = [next(frames)]
    yield stretch[0], start
    for t, following in pairwise(chain(frames, [None])):
        assert t is not None
        stretch.append(t)
        is_due = following is None or (
            len(stretch) >= SEGMENT_FRAMES and len(stretch) % RETRY_FRAMES == 0
        )
        if is_due and (goal := _fit_if_free(seen(t), model)) is not None:
            contours = follow_between(start, goal, stretch, seen, model)
            yield from zip(stretch[1:], contours[1:], strict=True)
            stretch, start = [t], contours[-1]
    yield from zip(stretch[1:], follow_forward(start, map(seen, stretch), model)[1:], strict=True)


def find_centrelines(
    read: Callable[[int], Array], count: int, settings: CentrelineSettings
) -> Centrelines:
    """`read(t)` gives each of so many (Y, X) frames."""
    if late := [t for t, _, _ in settings.noses if t >= count]:
        raise CenderError(f"centreline.noses names frame {late[0]}, but the last is {count - 1}.")
    sampled = np.unique(np.linspace(0, count - 1, SAMPLED_FRAMES).astype(int)).tolist()
    look = BodySegmenter.from_frames([read(t) for t in sampled], settings.field, settings.threshold)
    if look.is_hollow:
        log.warning("The body shows only by its edges, so check the centrelines of any coils.")
    brightness = np.zeros(count)

    @lru_cache(CACHED_SILHOUETTES)
    def silhouette(t: int) -> Silhouette | None:
        frame = read(t)
        brightness[t] = background_level(frame)
        return look.silhouette(frame)

    def seen(t: int) -> Silhouette:
        found = silhouette(t)
        assert found
        return found

    def shows_animal(t: int) -> bool:
        return bool(silhouette(t)) and AREA_RANGE[0] < seen(t).area / area < AREA_RANGE[1]

    model, area, first = _measure_animal({t: seen(t) for t in sampled if silhouette(t)}, settings)
    start = _fit_if_free(seen(first), model)
    assert start is not None
    contours, misfits = np.full((count, POINTS), np.nan, complex), np.full(count, np.nan)
    looks, touching = np.zeros((count, 2, POINTS)), np.zeros(count, bool)
    with progress(None, "Following the body", "frame", total=count + 1) as bar:
        for others in range(first - 1, -1, -1), range(first + 1, count):
            frames = chain([first], filter(shows_animal, others))
            for t, contour in _follow_segments(frames, start, seen, model):
                contours[t], touching[t] = contour, is_self_touching(contour, model.body.radii)
                misfits[t] = model.costs(contour[None], seen(t))[0] / model.typical_cost
                looks[t] = seen(t).shade(contour), seen(t).depth(contour) / BODY_WIDTH
                bar.update()

    points, found = look.to_frame(contours), np.flatnonzero(np.isfinite(misfits))
    noses = {}
    for t, x, y in settings.noses:
        require_near_an_end(points[t], complex(x, y), t)
        noses[int(found.searchsorted(t))] = look.from_frame(complex(x, y))
    turned = found[is_tail_first(contours[found], looks[found], touching[found], noses)]
    points[turned] = points[turned, ::-1]
    return Centrelines(points, 2 * model.body.radii / look.scale, touching, misfits, brightness)
