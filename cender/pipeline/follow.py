"""The third stage of a run: averaging the volumes, and following each nucleus in their pixels."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from cender.acquisition.granules import GranuleFilter
from cender.config import Config
from cender.core.edits import Edits
from cender.core.methods import CUSTOM
from cender.core.results import MeanImage, Results
from cender.core.sections import SplitResults, Spool, join_tables
from cender.core.steps import Tables
from cender.execution.resuming import StepCache
from cender.execution.steps import Step, split_into_chunks
from cender.io.tables import DECIMALS, NeuronTables
from cender.pipeline.extract import calibrate_recording
from cender.pipeline.track import doubt_sections, score_sections
from cender.store.digests import json_digest, table_digest
from cender.traces.calibration import Calibration
from cender.tracking.base import Tracker
from cender.tracking.images.following import NEARBY_VOLUMES, follow_chunk, join_volumes
from cender.tracking.images.landmarks import Landmarks
from cender.tracking.images.learning import (
    AVERAGED_VOLUMES,
    LearningInput,
    count_reads,
    learn_step,
    unpack_template,
)
from cender.tracking.images.merging import carry_axes, list_gaps, merge_followed
from cender.tracking.images.scope import Scope, decide_scope
from cender.tracking.images.stepping import step_through_chunk
from cender.tracking.images.template import Template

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
    if not (learned := steps.run(step, "Averaging")):
        log.warning(
            "The volumes could not be laid on one another, so no nucleus is followed in the "
            "images. Check that they show one animal, and channels.reference= and voxel_size=."
        )
    return learned


@dataclass(frozen=True)
class Follower:
    """Follows the nuclei of one recording's template, and merges them with the tracker's rows."""

    steps: StepCache
    tracker: Tracker
    config: Config
    scope: Scope  # of a sample of the volumes, or of all if they are one section
    is_whole: bool  # whether the scope has all the rows that are to be merged
    template: Template
    mean: MeanImage
    places: pd.DataFrame  # of the ids in the mean

    @classmethod
    def learn(
        cls,
        steps: StepCache,
        tracker: Tracker,
        tracked: SplitResults,
        given: NeuronTables | None,
        edits: Edits | None,
        granules: GranuleFilter | None,
        config: Config,
    ) -> Self | None:
        """Return None if the volumes cannot be aligned. A tracker of sections was `given` none."""
        scope = decide_scope(given, tracked.sample(config.seed), edits, tracker)
        landmarks = scope.landmarks
        if len(landmarks.times) < (MIN_VOLUMES_WITH_EDITS if edits else MIN_VOLUMES):
            return None
        if not (learned := learn_template(steps, scope, landmarks, granules, config)):
            return None
        return cls(steps, tracker, config, scope, given is not None, *unpack_template(learned))

    def _get_scope(self, part: Results) -> Scope:
        if self.is_whole:
            return self.scope
        return replace(decide_scope(None, part, None, self.tracker), trust=self.scope.trust)

    def _plan(self, part: Results, times: Sequence[int], stride: int) -> list[Step]:
        config, landmarks, reach = self.config, self._get_scope(part).landmarks, max(NEARBY_VOLUMES)
        digest, planned = table_digest(self.template.to_table()), []
        for chunk in split_into_chunks(times, max(config.chunk_size // stride, 1) * stride):
            near = landmarks.select(range(chunk[0] - reach, chunk[-1] + 1 + reach))
            usable = [t for t in chunk if t not in self.steps.skipped]
            name = json_digest([digest, table_digest(near.table), usable, stride])[:16]
            task = partial(follow_chunk, self.template, near, usable)
            if stride > 1:
                task = partial(
                    step_through_chunk, self.template, near, split_into_chunks(chunk, stride)
                )
            task = partial(task, config.channels.reference, config.batch_size)
            planned.append(Step(f"located-{chunk[0]}-{name}", task, len(usable)))
        return planned

    def follow(
        self, tracked: SplitResults, times: Sequence[Sequence[int]], stride: int = 1
    ) -> Sequence[pd.DataFrame]:
        """Return where the nuclei are in these volumes of each section.

        With a `stride`, only every so many volumes have detections. The volumes between those are
        left out where following alone is in doubt.
        """
        groups = map(partial(self._plan, stride=stride), tracked, times)
        done = self.steps.run_groups(groups, "Following", sum(map(len, times)))
        tables = (join_volumes(tables["followed"] for tables in chunks) for chunks in done)
        return Spool(tracked.folder, (section["followed"] for section in tables))

    def _merge_section(self, part: Results, followed: pd.DataFrame) -> Results:
        scope, least = self._get_scope(part), self.tracker.settings.min_confidence
        usable = followed["in_view"] & (followed["confidence"] >= least)
        wanted = followed[usable & scope.may_place(followed["id"])].reset_index(drop=True)
        axes = part.axes if self.is_whole else carry_axes(part.axes, part.neurons, followed)
        tables = NeuronTables(scope.neurons, part.regions, axes)
        kept_rows = scope.choose_kept_rows(self.template.ids, followed["t"].unique())
        return Results(**vars(merge_followed(tables, wanted, kept_rows, self.steps.recording)))

    def merge(self, tracked: SplitResults, *rounds: Sequence[pd.DataFrame]) -> SplitResults:
        """Complete and mend the `tracked` ids with what each call of `follow` has returned."""
        settings, folder = self.tracker.settings, tracked.folder
        joined = (join_tables(pieces) for pieces in zip(*rounds, strict=True))
        followed = Spool(folder, (t.sort_values(["t", "id"], ignore_index=True) for t in joined))
        followed = Spool(folder, doubt_sections(followed, in_view=True))
        merged = tracked.with_tables(map(self._merge_section, tracked, followed))
        ids = np.unique(np.concatenate([n["id"].unique() for n in merged.pieces["neurons"]]))
        if settings.fill:
            gaps = (
                list_gaps(nuclei[nuclei["id"].isin(ids)], neurons, settings.min_confidence)
                for nuclei, neurons in zip(followed, merged.pieces["neurons"], strict=True)
            )
            merged = replace(merged, pieces={**merged.pieces, "filled": Spool(folder, gaps)})
        places = self.places[self.places["id"].isin(ids)].reset_index(drop=True)
        places = places.assign(found_in=self.scope.describe(places["id"])).round(DECIMALS)
        merged = merged.with_shared(mean=self.mean, mean_neurons=places)
        return score_sections(merged, self.scope.labelled if self.is_whole else None, self.tracker)
