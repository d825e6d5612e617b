"""The order of detecting, tracking and following: for a whole recording, or in sections."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from cender.acquisition.check import DetectionPlan
from cender.config import Config
from cender.core.edits import Edits
from cender.core.sections import SplitResults, Spool, split_recording
from cender.detection.base import Detector
from cender.execution.resuming import StepCache
from cender.inputs.table import TableSource
from cender.io.tables import NeuronTables
from cender.pipeline.detect import choose_stride, detect_volumes, review_detections
from cender.pipeline.follow import Follower, should_follow
from cender.pipeline.track import (
    doubt_sections,
    learn_ids,
    score_sections,
    track_recording,
    track_sections,
)
from cender.tracking.base import Tracker

log = logging.getLogger(__name__)


def identify_whole(
    steps: StepCache,
    tracker: Tracker,
    detected: NeuronTables | None,
    source: TableSource | None,
    edits: Edits | None,
    plan: DetectionPlan,
    config: Config,
) -> SplitResults:
    """Track all the volumes together, as `track_recording` does, and follow their nuclei."""
    tracked = steps.hold(track_recording(steps, tracker, detected, source, edits, config))
    if not should_follow(config) or detected is None or tracker.reads_images:
        return tracked
    if follower := Follower.learn(steps, tracker, tracked, detected, edits, plan.granules, config):
        return follower.merge(tracked, follower.follow(tracked, tracked.sections))
    return tracked


def _list_open_volumes(
    steps: StepCache, sections: Sequence[range], stride: int, followed: Iterable[pd.DataFrame] = ()
) -> dict[range, list[int]]:
    """Return the volumes of each section that have been neither detected nor followed."""
    done = set(steps.skipped).union(*(table["t"].unique().tolist() for table in followed))
    return {s: [t for t in s if t not in s[::stride] and t not in done] for s in sections}


def _warn_if_stride_is_given(config: Config, need: str) -> None:
    if config.detect_every not in ("auto", 1):
        log.warning("Every volume is detected, since detect_every= needs %s.", need)


def detect_and_identify(
    steps: StepCache, detector: Detector, tracker: Tracker, plan: DetectionPlan, config: Config
) -> SplitResults:
    """Detect, track and follow, a section at a time if the tracker can learn from a sample.

    A calm animal is detected in every few volumes, and then in those that following leaves open.
    """
    sections, stride, follower = split_recording(len(steps.recording)), 1, None
    if should_follow(config) and config.traces.aperture == "sphere":
        stride = choose_stride(steps, detector, plan, config)
    else:
        _warn_if_stride_is_given(config, "follow=true and traces.aperture=sphere")
    detect = partial(detect_volumes, steps, detector, plan, config)
    detected = detect({section: section[::stride] for section in sections})
    learned = learn_ids(steps, tracker, detected, config) if sections[1:] or stride > 1 else {}
    if stride > 1 and not learned:
        _warn_if_stride_is_given(config, "neurons to learn from, and the default tracker")
        detected = detected.interleave(detect(_list_open_volumes(steps, sections, stride)))
    review_detections(steps, plan, detected)
    if not learned:
        whole = NeuronTables(**detected.join().tables())
        return identify_whole(steps, tracker, whole, None, None, plan, config)

    tracked = track_sections(steps, tracker, detected, learned, config)
    doubted = Spool(steps.scratch, doubt_sections(tracked.pieces["neurons"], in_view=False))
    tracked = replace(tracked, pieces={**tracked.pieces, "neurons": doubted})
    if should_follow(config):
        follower = Follower.learn(steps, tracker, tracked, None, None, plan.granules, config)
    rounds = [follower.follow(tracked, sections, stride)] if follower else []
    if stride > 1 and any((left := _list_open_volumes(steps, sections, stride, *rounds)).values()):
        tracked = tracked.interleave(track_sections(steps, tracker, detect(left), learned, config))
        rounds += [follower.follow(tracked, list(left.values()))] if follower else []
    return follower.merge(tracked, *rounds) if follower else score_sections(tracked, None, tracker)
