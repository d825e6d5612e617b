"""Learning the template and the mean image from a sample of a recording's volumes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from cender.acquisition.granules import GranuleFilter, describe_spots
from cender.core.kernels import choose_gpu
from cender.core.results import MeanImage
from cender.core.steps import StepContext, Tables
from cender.core.types import UNKNOWN, Array, VoxelSize
from cender.io.tables import XYZ
from cender.tracking.images.averaging import CroppedVolume, Mean, RunningMean
from cender.tracking.images.confidence import is_seen
from cender.tracking.images.following import locate_in_volume
from cender.tracking.images.landmarks import Landmarks
from cender.tracking.images.locating import PIXEL, LocatedNuclei
from cender.tracking.images.nuclei import IdTrust, Limits, find_smears, revise_nuclei
from cender.tracking.images.template import (
    Template,
    draft_template,
    estimate_jitter,
    median_or_nan,
)

AVERAGED_VOLUMES = 30  # more would take longer, and the mean's noise is no longer the limit
ROUGH_VOLUMES = 10  # for the first mean, and again for checking the last
MEAN_PIXEL = 0.45  # µm
MIN_FLICKER, MAX_FLICKER = 0.12, 1.0
MIN_BRIGHTNESS = 0.5  # of the mean's, in a typical volume; less was there only now and then
MIN_VISIBILITY = 0.4  # of the persistent nuclei, below which the volumes do not fit the template


@dataclass(frozen=True)
class LearningInput:
    """What is needed to learn a recording's template."""

    landmarks: Landmarks  # of the sample, and of any volume that alone has some id
    sample: Sequence[int]  # the volumes to read
    trust: IdTrust
    sigmas: Array  # of a typical nucleus
    first_new_id: int | None  # for the nuclei that only the mean shows; None gives them no ids
    channel: int
    granules: GranuleFilter | None = None  # whose like get no id


def _thin(sample: Sequence[int]) -> Sequence[int]:
    return sample[:: -(-len(sample) // ROUGH_VOLUMES)]


def count_reads(sample: Sequence[int]) -> int:
    return len(sample) + 2 * len(_thin(sample))


def _read(
    input: LearningInput, times: Sequence[int], context: StepContext
) -> Iterator[tuple[int, CroppedVolume]]:
    for t, (volume,) in context.read_volumes(times, [input.channel]):
        yield (
            t,
            CroppedVolume.crop(volume, context.recording.voxel_size, choose_gpu(context.device)),
        )


def _start_mean(template: Template, pixel: float, context: StepContext) -> RunningMean:
    recording = context.recording
    return RunningMean(template.positions, recording.shape[2:], recording.voxel_size, pixel)


def _measure_variation(
    template: Template, followed: Sequence[LocatedNuclei]
) -> tuple[Template, Array]:
    """Measure how each nucleus strays and flickers. Return its typical brightness too."""

    def stack(values: list[Array]) -> Array:
        shown = np.stack([located.in_view for located in followed])
        return np.where(shown.T, np.stack(values).T, np.nan).T

    # A position that the light hardly gives says nothing of how the nucleus strays.
    clear = stack([s.errors for s in followed]).max(axis=2, keepdims=True) < 1
    offsets = np.where(clear, stack([s.offsets for s in followed]), np.nan)
    jitter = estimate_jitter(offsets, stack([s.errors + s.warp.uncertainty / 2 for s in followed]))
    brightness = stack([s.brightness for s in followed])
    typical = np.nan_to_num(median_or_nan(brightness), nan=1)
    scale = typical.clip(MIN_BRIGHTNESS, 2)
    spread = np.nan_to_num(1.4826 * median_or_nan(abs(brightness - scale)) / scale)
    flicker = np.hypot(spread, MIN_FLICKER)
    learned = replace(template, peaks=template.peaks * scale, jitter=jitter, flicker=flicker)
    rescaled = [
        replace(s, brightness=s.brightness / scale, brightness_error=s.brightness_error / scale)
        for s in followed
    ]
    seen = stack([is_seen(located, learned) for located in rescaled])
    visibility = np.nansum(seen, axis=0) / np.isfinite(seen).sum(axis=0).clip(1)
    return replace(learned, visibility=visibility), typical


def _sharpen(template: Template) -> Template:
    """Take out of each shape the blur that its own straying has added to the mean."""
    least = np.linalg.eigvalsh(template.covariances)[:, 0]
    blur = np.minimum(0.7 * template.jitter**2, 0.35 * least)
    shapes = template.covariances - blur[:, None, None] * np.eye(3)
    gain = np.sqrt(np.linalg.det(template.covariances) / np.linalg.det(shapes))
    return replace(template, covariances=shapes, peaks=template.peaks * gain)


def _settle_ids(
    template: Template, typical: Array, granular: Array, input: LearningInput
) -> Template:
    """Drop the tracks whose light comes and goes, and number the new nuclei, but no granule."""
    trust, ids = input.trust, template.ids
    safe = trust.is_persistent(ids) | trust.is_protected(ids)
    absent = (typical < MIN_BRIGHTNESS) & (template.visibility < MIN_VISIBILITY)
    limits = Limits.learn(template[trust.is_persistent(ids)])
    absent |= template.flicker > max(limits.flicker, MAX_FLICKER)
    template = replace(template, ids=np.where(granular & ~trust.is_protected(ids), UNKNOWN, ids))
    kept = safe | ~absent
    template, typical, granular = template[kept], typical[kept], granular[kept]
    if input.first_new_id is None:
        return template
    new = (template.ids == UNKNOWN) & limits.admit(template) & (typical >= MIN_BRIGHTNESS)
    rows, ids = np.flatnonzero(new & ~granular & ~find_smears(template)), template.ids.copy()
    ids[rows[np.argsort(template.positions[rows, 0])]] = input.first_new_id + np.arange(len(rows))
    return replace(template, ids=ids)


def _find_granules(
    template: Template,
    located: dict[int, LocatedNuclei],
    input: LearningInput,
    context: StepContext,
) -> Array:
    """Whether each of the template's spots looks like a gut granule in a typical volume."""
    granules, voxel, features = input.granules, context.recording.voxel_size, []
    for t, nuclei in located.items():
        if granules and (pair := context.try_read(t, [input.channel, granules.channel])):
            found = describe_spots(pair[0], pair[1], voxel, nuclei.positions, granules.transform)
            features.append(np.where(nuclei.in_view[:, None], found, np.nan))
    if not (granules and features):
        return np.zeros(len(template), bool)
    return granules.classify(median_or_nan(np.stack(features)), template.positions)


def _learn(input: LearningInput, context: StepContext) -> tuple[Template, Mean] | None:
    landmarks, sample = input.landmarks, input.sample
    few = _thin(sample)
    ids = landmarks.ids
    tracks, pinned = map(
        np.stack, zip(*(landmarks.at(t, ids) for t in landmarks.times), strict=True)
    )
    template = draft_template(ids, tracks, pinned & input.trust.is_preferred(ids), input.sigmas)

    def locate(times: Sequence[int]) -> Iterator[tuple[int, CroppedVolume, LocatedNuclei]]:
        for t, volume in _read(input, times, context):
            if located := locate_in_volume(t, volume, template, landmarks):
                yield t, volume, located

    running = _start_mean(template, PIXEL, context)
    for t, volume in _read(input, few, context):
        points, _ = landmarks.at(t, template.ids)
        running.add(volume, template.fitter.fit_robustly(points, template.wandering))
    if not running.count:
        return None
    template = _sharpen(revise_nuclei(running.finish(), template, input.trust, input.sigmas))

    running, followed = _start_mean(template, MEAN_PIXEL, context), []
    for _, volume, located in locate(sample):
        followed.append(located)
        running.add(volume, located.warp)
    if not followed:
        return None
    mean, (template, _) = running.finish(), _measure_variation(template, followed)
    template = _sharpen(revise_nuclei(mean, template, input.trust, input.sigmas, is_last=True))

    if not (last := {t: located for t, _, located in locate(few)}):
        return None
    checked, typical = _measure_variation(template, list(last.values()))
    if checked.visibility[input.trust.is_persistent(checked.ids)].mean() < MIN_VISIBILITY:
        return None
    return _settle_ids(checked, typical, _find_granules(checked, last, input, context), input), mean


def learn_step(input: LearningInput, context: StepContext) -> Tables:
    """Return the tables that `unpack_template` reads, or none if the volumes cannot be aligned."""
    with threadpool_limits(1, "blas"):
        learned = _learn(input, context)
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
