"""The third stage of a run: averaging the volumes, and following each nucleus in their pixels."""

import logging
from dataclasses import replace
from functools import partial

import pandas as pd

from cender.acquisition.granules import GranuleFilter
from cender.config import Config
from cender.core.edits import Edits
from cender.core.methods import CUSTOM
from cender.core.results import Results
from cender.core.steps import Tables
from cender.execution.resuming import StepCache
from cender.execution.steps import Step
from cender.io.tables import DECIMALS, NeuronTables
from cender.pipeline.extract import calibrate_recording
from cender.store.digests import json_digest, table_digest
from cender.traces.calibration import Calibration
from cender.tracking.base import Tracker
from cender.tracking.consistency import doubt_inconsistent
from cender.tracking.images.following import NEARBY_VOLUMES, follow_chunk
from cender.tracking.images.landmarks import Landmarks
from cender.tracking.images.learning import (
    AVERAGED_VOLUMES,
    LearningInput,
    count_reads,
    learn_step,
    unpack_template,
)
from cender.tracking.images.merging import list_gaps, merge_followed
from cender.tracking.images.scope import Scope, decide_scope
from cender.tracking.images.template import Template
from cender.tracking.quality import score_volumes

MIN_VOLUMES = 5  # fewer cannot show which tracks persist
MIN_VOLUMES_WITH_EDITS = 2

log = logging.getLogger(__name__)


def should_follow(config: Config) -> bool:
    """Unless told otherwise, leave the answers of the user's own classes as they are."""
    if config.follow == "auto":
        return CUSTOM not in (config.detector.name, config.tracker.name)
    return config.follow


def learn_template(
    steps: StepCache,
    scope: Scope,
    landmarks: Landmarks,
    granules: GranuleFilter | None,
    config: Config,
) -> Tables:
    """Return what `unpack_template` reads, or nothing if the volumes cannot be aligned."""
    channel, sample = config.channels.reference, landmarks.sample(AVERAGED_VOLUMES)
    calibration = calibrate_recording(steps, landmarks.table, {"reference": channel}, config)
    sigmas = Calibration.from_table(calibration).sigmas
    input = LearningInput(
        landmarks.cover(sample), sample, scope.trust, sigmas, scope.first_new_id, channel, granules
    )
    name = f"averaged-{json_digest([table_digest(t) for t in (landmarks.table, calibration)])[:16]}"
    step = Step(name, partial(learn_step, input), count_reads(sample))
    if not (learned := steps.run([step], "Averaging")[0]):
        log.warning(
            "The volumes could not be laid on one another, so no nucleus is followed in the "
            "images. Check that they show one animal, and channels.reference= and voxel_size=."
        )
    return learned


def _follow_template(
    steps: StepCache, template: Template, landmarks: Landmarks, config: Config
) -> pd.DataFrame:
    planned, digest, reach = [], table_digest(template.to_table()), max(NEARBY_VOLUMES)
    for chunk in steps.chunks(config.chunk_size):
        near = landmarks.select(range(chunk.start - reach, chunk.stop + reach))
        times = [t for t in chunk if t not in steps.skipped]
        name = (
            f"located-{chunk.start}-{json_digest([digest, table_digest(near.table), times])[:16]}"
        )
        shared = config.channels.reference, config.batch_size
        planned.append(
            Step(name, partial(follow_chunk, template, near, times, *shared), len(times))
        )
    chunks = [tables["followed"] for tables in steps.run(planned, "Following")]
    return pd.concat(chunks, ignore_index=True).sort_values(["t", "id"], ignore_index=True)


def follow_recording(
    steps: StepCache,
    tracker: Tracker,
    detected: NeuronTables,
    tracked: Results,
    edits: Edits | None,
    granules: GranuleFilter | None,
    config: Config,
) -> Results:
    """Complete and mend the `tracked` ids from the images. `detected` was the tracker's input."""
    settings = tracker.settings
    scope = decide_scope(detected, tracked, edits, tracker)
    landmarks = scope.landmarks
    if len(landmarks.times) < (MIN_VOLUMES_WITH_EDITS if edits else MIN_VOLUMES):
        return tracked
    if not (learned := learn_template(steps, scope, landmarks, granules, config)):
        return tracked
    template, mean, places = unpack_template(learned)
    followed = _follow_template(steps, template, landmarks, config)
    followed["confidence"] = doubt_inconsistent(followed, False, in_view=True)
    usable = followed["in_view"] & (followed["confidence"] >= settings.min_confidence)
    wanted = followed[usable & scope.may_place(followed["id"])].reset_index(drop=True)
    tables = NeuronTables(scope.neurons, tracked.regions, tracked.axes)
    kept_rows = scope.choose_kept_rows(template.ids, followed["t"].unique())
    merged = merge_followed(tables, wanted, kept_rows, steps.recording)
    followed = followed[followed["id"].isin(merged.neurons["id"])]
    places = places[places["id"].isin(merged.neurons["id"])].reset_index(drop=True)
    volumes, to_label = score_volumes(
        merged, scope.labelled, tracker.labelled, settings, len(steps.recording)
    )
    return replace(
        tracked,
        **vars(merged),
        filled=list_gaps(followed, merged.neurons, settings.min_confidence)
        if settings.fill
        else None,
        volumes=volumes,
        to_label=to_label,
        mean=mean,
        mean_neurons=places.assign(found_in=scope.describe(places["id"])).round(DECIMALS),
    )
