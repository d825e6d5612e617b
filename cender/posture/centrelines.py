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
from cender.geometry.hulls import Circles, inscribe_circles
from cender.posture.beam_search import follow_between, follow_contour, is_self_touching
from cender.posture.clocks import background_level
from cender.posture.contour import POINTS, BodyProfile, ContourModel
from cender.posture.orientation import is_tail_first, require_near_an_end
from cender.posture.settings import CentrelineSettings
from cender.posture.silhouettes import BODY_WIDTH, BodySegmenter, Silhouette

SAMPLED_FRAMES = 24  # frames in which the animal is measured
SPAN_FRAMES = 20  # after this many, a frame is sought in which the animal is free (not coiled)
RETRY_FRAMES = 5  # between further tries
LENGTH_RANGE = (0.9, 1.1)  # of a free animal, relative to its typical length
AREA_RANGE = (0.5, 1.6)  # beyond them the object is not the animal, as in a flash
MAX_TYPICAL_COST = 1.5  # for each pixel of its length; a clear image gives about 0.3
CACHED_SILHOUETTES = 400

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Centrelines:
    """Lengths are the movie's pixels. A frame that shows no animal has NaN."""

    points: Array  # (T, POINTS) x + iy, from the nose
    widths: Array  # (POINTS,) of the body
    touching: Array  # (T,) whether the body touches itself
    costs: Array  # (T,) the contour's energy, relative to that of a free animal
    brightness: Array  # (T,) of the background


def _try_inscribing(silhouette: Silhouette) -> Circles | None:
    try:
        return inscribe_circles(np.column_stack([silhouette.outline.real, silhouette.outline.imag]))
    except CenderError:
        return None


def _is_whole(circles: Circles, length: float) -> bool:
    return LENGTH_RANGE[0] < circles.length / length < LENGTH_RANGE[1]


def _measure_animal(
    samples: dict[int, Silhouette], settings: CentrelineSettings
) -> tuple[ContourModel, float, int]:
    """Return this animal's contour model, its area, and the first frame that shows it free."""
    free = {t: circles for t, sample in samples.items() if (circles := _try_inscribing(sample))}
    if not free:
        raise CenderError(
            "None of the frames that were tried shows one whole animal that does not "
            "touch itself; give images of the whole body, or check centreline.field and "
            "centreline.threshold."
        )
    length = float(np.percentile([free[t].length for t in free], 50, method="higher"))
    free = {t: circles for t, circles in free.items() if _is_whole(circles, length)}
    coarse = {t: circles.resample(POINTS) for t, circles in free.items()}
    radii = np.median([coarse[t].radii for t in free], axis=0)
    shades = np.median([samples[t].shade(coarse[t].centres) for t in free], axis=0)
    body = BodyProfile(length, (radii + radii[::-1]) / 2, (shades + shades[::-1]) / 2)
    model = ContourModel(body, settings)
    fits = {t: model.fit(coarse[t].centres[None], samples[t]) for t in free}
    cost = np.median([model.costs(fits[t], samples[t])[0] for t in free])
    if cost > MAX_TYPICAL_COST * length:
        raise CenderError(
            "The animal's outline has holes, or is ragged; try another centreline.threshold, or "
            "give masks as the movie."
        )
    area = np.median([samples[t].area for t in free])
    return replace(model, typical_cost=float(cost)), float(area), min(free)


def _fit_if_free(silhouette: Silhouette, model: ContourModel) -> Array | None:
    """Fit a contour if the animal is free, in which case no earlier frame is needed."""
    circles = _try_inscribing(silhouette)
    if circles and _is_whole(circles, model.body.length):
        return model.fit(circles.resample(POINTS).centres[None], silhouette)[0]
    return None


def _follow_spans(
    frames: Iterator[int], start: Array, segment: Callable[[int], Silhouette], model: ContourModel
) -> Iterator[tuple[int, Array]]:
    """Yield each frame with its contour, given the contour of the first."""
    span = [next(frames)]
    yield span[0], start
    for t, following in pairwise(chain(frames, [None])):
        assert t is not None
        span.append(t)
        is_due = len(span) >= SPAN_FRAMES and len(span) % RETRY_FRAMES == 0
        if (is_due or following is None) and (goal := _fit_if_free(segment(t), model)) is not None:
            contours = follow_between(start, goal, span, segment, model)
            yield from zip(span[1:], contours[1:], strict=True)
            span, start = [t], contours[-1]
    contours, _ = follow_contour(start, map(segment, span), model)
    yield from zip(span[1:], contours[1:], strict=True)


def find_centrelines(
    read: Callable[[int], Array], count: int, settings: CentrelineSettings
) -> Centrelines:
    """Find the centreline in `count` frames. `read(t)` returns one as a (Y, X) image."""
    if late := [t for t, _, _ in settings.noses if t >= count]:
        raise CenderError(f"centreline.noses names frame {late[0]}, but the last is {count - 1}.")
    sampled = np.unique(np.linspace(0, count - 1, SAMPLED_FRAMES).astype(int)).tolist()
    segmenter = BodySegmenter.from_frames([read(t) for t in sampled], settings)
    if segmenter.is_hollow:
        log.warning("The body shows only by its edges, so check the centrelines of any coils.")
    brightness = np.zeros(count)

    @lru_cache(CACHED_SILHOUETTES)
    def try_segment(t: int) -> Silhouette | None:
        frame = read(t)
        brightness[t] = background_level(frame)
        return segmenter.segment(frame)

    def segment(t: int) -> Silhouette:
        found = try_segment(t)
        assert found
        return found

    def shows_animal(t: int) -> bool:
        return bool(try_segment(t)) and AREA_RANGE[0] < segment(t).area / area < AREA_RANGE[1]

    model, area, first = _measure_animal(
        {t: segment(t) for t in sampled if try_segment(t)}, settings
    )
    start = _fit_if_free(segment(first), model)
    assert start is not None
    contours, costs = np.full((count, POINTS), np.nan, complex), np.full(count, np.nan)
    profiles, touching = np.zeros((count, 2, POINTS)), np.zeros(count, bool)
    with progress(None, "Following the body", "frame", total=count + 1) as bar:
        for others in range(first - 1, -1, -1), range(first + 1, count):
            frames = chain([first], filter(shows_animal, others))
            for t, contour in _follow_spans(frames, start, segment, model):
                contours[t], touching[t] = contour, is_self_touching(contour, model.body.radii)
                costs[t] = model.costs(contour[None], segment(t))[0] / model.typical_cost
                profiles[t] = segment(t).shade(contour), segment(t).depth(contour) / BODY_WIDTH
                bar.update()

    points, found = segmenter.to_frame(contours), np.flatnonzero(np.isfinite(costs))
    noses = {}
    for t, x, y in settings.noses:
        require_near_an_end(points[t], complex(x, y), t)
        noses[int(found.searchsorted(t))] = segmenter.from_frame(complex(x, y))
    flipped = found[is_tail_first(contours[found], profiles[found], touching[found], noses)]
    points[flipped] = points[flipped, ::-1]
    return Centrelines(points, 2 * model.body.radii / segmenter.scale, touching, costs, brightness)
