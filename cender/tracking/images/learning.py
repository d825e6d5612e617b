"""Learning the template and the mean image from a sample of a recording's volumes."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from cender.core.results import MeanImage
from cender.core.steps import StepContext, Tables
from cender.core.types import UNKNOWN, Array, VoxelSize
from cender.io.tables import XYZ
from cender.tracking.images.anchors import Anchors
from cender.tracking.images.averaging import Frame, Mean, RunningMean
from cender.tracking.images.confidence import is_seen
from cender.tracking.images.locating import PIXEL, Sighting
from cender.tracking.images.nuclei import Limits, Standing, revise_nuclei
from cender.tracking.images.sightings import sight_volume
from cender.tracking.images.template import (
    Template,
    draft_template,
    estimate_jitter,
    median_or_nan,
)

AVERAGED_VOLUMES = 30  # more would take longer, and the mean's noise is no longer the limit
ROUGH_VOLUMES = 10  # for the first mean, and again for checking the last
MEAN_PIXEL = 0.45  # µm
MIN_FLICKER = 0.12
MIN_BRIGHTNESS = 0.5  # of the mean's, in a typical volume; less was there only now and then
MIN_VISIBILITY = 0.4  # of the persistent nuclei, below which the volumes do not fit the template

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Lesson:
    """What is needed to learn a recording's template."""

    anchors: Anchors  # of the sample, and of any volume that alone has some id
    sample: Sequence[int]  # the volumes to read
    standing: Standing
    sigmas: Array  # of a typical nucleus
    first_new_id: int | None  # for the nuclei that only the mean shows; None gives them no ids
    channel: int


def _thin(sample: Sequence[int]) -> Sequence[int]:
    return sample[:: -(-len(sample) // ROUGH_VOLUMES)]


def count_reads(sample: Sequence[int]) -> int:
    return len(sample) + 2 * len(_thin(sample))


def _read(
    lesson: Lesson, times: Sequence[int], context: StepContext
) -> Iterator[tuple[int, Frame]]:
    for t, (volume,) in context.read_volumes(times, [lesson.channel]):
        yield t, Frame.trim(volume, context.recording.voxel_size)


def _start_mean(template: Template, pixel: float, context: StepContext) -> RunningMean:
    recording = context.recording
    return RunningMean(template.positions, recording.shape[2:], recording.voxel_size, pixel)


def _learn_habits(template: Template, sightings: Sequence[Sighting]) -> tuple[Template, Array]:
    """Measure how each nucleus strays and flickers. Return its typical brightness too."""

    def stack(values: list[Array]) -> Array:
        shown = np.stack([sighting.in_view for sighting in sightings])
        return np.where(shown.T, np.stack(values).T, np.nan).T

    # A position that the light hardly gives says nothing of how the nucleus strays.
    clear = stack([s.errors for s in sightings]).max(axis=2, keepdims=True) < 1
    offsets = np.where(clear, stack([s.offsets for s in sightings]), np.nan)
    jitter = estimate_jitter(offsets, stack([s.errors + s.warp.uncertainty / 2 for s in sightings]))
    brightness = stack([s.brightness for s in sightings])
    typical = np.nan_to_num(median_or_nan(brightness), nan=1)
    scale = typical.clip(MIN_BRIGHTNESS, 2)
    spread = np.nan_to_num(1.4826 * median_or_nan(abs(brightness - scale)) / scale)
    flicker = np.hypot(spread, MIN_FLICKER)
    learned = replace(template, peaks=template.peaks * scale, jitter=jitter, flicker=flicker)
    rescaled = [
        replace(s, brightness=s.brightness / scale, brightness_error=s.brightness_error / scale)
        for s in sightings
    ]
    seen = stack([is_seen(sighting, learned) for sighting in rescaled])
    visibility = np.nansum(seen, axis=0) / np.isfinite(seen).sum(axis=0).clip(1)
    return replace(learned, visibility=visibility), typical


def _sharpen(template: Template) -> Template:
    """Take out of each shape the blur that its own straying has added to the mean."""
    least = np.linalg.eigvalsh(template.covariances)[:, 0]
    blur = np.minimum(0.7 * template.jitter**2, 0.35 * least)
    shapes = template.covariances - blur[:, None, None] * np.eye(3)
    gain = np.sqrt(np.linalg.det(template.covariances) / np.linalg.det(shapes))
    return replace(template, covariances=shapes, peaks=template.peaks * gain)


def _settle_ids(template: Template, typical: Array, lesson: Lesson) -> Template:
    """Take the id from a track that the volumes do not show, and number the new nuclei."""
    standing, ids = lesson.standing, template.ids
    safe = standing.is_persistent(ids) | standing.is_protected(ids)
    absent = (typical < MIN_BRIGHTNESS) & (template.visibility < MIN_VISIBILITY)
    template, typical = template[safe | ~absent], typical[safe | ~absent]
    if lesson.first_new_id is None:
        return template
    limits = Limits.learn(template[standing.is_persistent(template.ids)])
    new = (template.ids == UNKNOWN) & limits.admit(template) & (typical >= MIN_BRIGHTNESS)
    rows, ids = np.flatnonzero(new), template.ids.copy()
    ids[rows[np.argsort(template.positions[rows, 0])]] = lesson.first_new_id + np.arange(len(rows))
    return replace(template, ids=ids)


def _learn(lesson: Lesson, context: StepContext) -> tuple[Template, Mean] | None:
    anchors, sample = lesson.anchors, lesson.sample
    few = _thin(sample)
    ids = anchors.ids
    tracks = np.stack([anchors.at(t, ids)[0] for t in anchors.times])
    template = draft_template(ids, tracks, lesson.sigmas)

    def locate(t: int, frame: Frame) -> Sighting:
        return sight_volume(t, frame, template, anchors)

    running = _start_mean(template, PIXEL, context)
    for t, frame in _read(lesson, few, context):
        points, _ = anchors.at(t, template.ids)
        running.add(frame, template.fitter.fit_robustly(points, template.wandering))
    if not running.count:
        return None
    template = _sharpen(revise_nuclei(running.finish(), template, lesson.standing, lesson.sigmas))

    running, sightings = _start_mean(template, MEAN_PIXEL, context), []
    for t, frame in _read(lesson, sample, context):
        sightings.append(locate(t, frame))
        running.add(frame, sightings[-1].warp)
    mean, (template, _) = running.finish(), _learn_habits(template, sightings)
    template = _sharpen(revise_nuclei(mean, template, lesson.standing, lesson.sigmas))

    checked, typical = _learn_habits(
        template, [locate(*each) for each in _read(lesson, few, context)]
    )
    if checked.visibility[lesson.standing.is_persistent(checked.ids)].mean() < MIN_VISIBILITY:
        return None
    return _settle_ids(checked, typical, lesson), mean


def learn_step(lesson: Lesson, context: StepContext) -> Tables:
    """Return the tables that `unpack_template` reads, or none if the volumes cannot be aligned."""
    with threadpool_limits(1, "blas"):
        learned = _learn(lesson, context)
    if learned is None:
        return {}
    template, view = learned[0], learned[1].view
    grid = pd.DataFrame({"size": view.image.shape[::-1], "step": view.voxel, "origin": view.origin})
    image = pd.DataFrame({"value": view.image.ravel()})
    return {"template": template.to_table(), "grid": grid, "image": image}


def unpack_template(tables: Tables) -> tuple[Template, MeanImage, pd.DataFrame]:
    """Return the template, the mean image, and a table of the ids' places in that image."""
    template, grid = Template.from_table(tables["template"]), tables["grid"]
    image = tables["image"]["value"].to_numpy().reshape(grid["size"].tolist()[::-1])
    places = pd.DataFrame(template.positions - grid["origin"].to_numpy(), columns=XYZ)
    places.insert(0, "id", template.ids)
    places = places[places["id"] != UNKNOWN].sort_values("id", ignore_index=True)
    return template, MeanImage(image, VoxelSize(*grid["step"].tolist())), places
