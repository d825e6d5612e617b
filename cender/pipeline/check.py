"""Before the stages of a run: checking how the recording was acquired.

`cender info` uses this too, so it imports no stage: they need PyTorch, which takes seconds to load.
"""

import logging
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from cender.acquisition.channels import choose_by_names, is_indicator
from cender.acquisition.check import DetectionPlan, find_faults, plan_detection
from cender.acquisition.sample import Sample
from cender.core.errors import CenderError
from cender.core.results import Finding
from cender.core.types import Array, Recording
from cender.execution.job import Job
from cender.head.search import find_search_areas
from cender.inputs.recording import choose_channels

log = logging.getLogger(__name__)


def use_channel_names(job: Job, recording: Recording) -> Job:
    """Return the job with the channels that the file's names imply, unless the user gave any."""
    config, findings = choose_channels(recording, job.config, job.overrides)
    return replace(job, config=config, findings=findings)


def require_trained_channel(trained_on: int | None, job: Job, recording: Recording) -> None:
    """Refuse to guess, if a detector learned from another channel than the job's reference."""
    channel, names = job.config.channels.reference, recording.channel_names
    named = choose_by_names(names)
    is_named = named is not None and named[0] == channel and is_indicator(names[named[1]])
    if trained_on not in (None, channel) and not (
        is_named or "channels.reference" in job.overrides
    ):
        raise CenderError(
            f"The model was trained with channels.reference={trained_on}; give that, or "
            f"channels.reference={channel} if this recording's channels are in another order."
        )


def examine_recording(
    recording: Recording, job: Job, detects: bool, transform: Array | None = None
) -> tuple[tuple[Finding, ...], DetectionPlan]:
    """Return the findings, and how the detector should adapt if the job `detects`.

    `transform` is the map from the reference channel to the other, if the user has given one.
    """
    config, sample = job.config, Sample(recording)
    reference, activity = config.channels.reference, config.channels.activity
    if activity == reference or (activity or 0) >= recording.channels:
        activity = None
    # Where the names have said which channel is which, the pixels need not say it again.
    faults = find_faults(sample, reference, None if job.findings else activity, config.reading)
    plan = DetectionPlan(config.head)
    if detects and all(fault.check != "voxel size" for fault in faults):
        plan = plan_detection(sample, reference, activity, transform, config.head)
    return (*job.findings, *faults), plan


def announce(findings: Iterable[Finding], recording: Recording) -> None:
    for finding in findings:
        level = logging.INFO if finding.handled else logging.WARNING
        log.log(level, "%s: %s", recording.name, finding.message)


def check_acquisition(
    recording: Recording, job: Job, detects: bool = False, transform: Array | None = None
) -> tuple[tuple[Finding, ...], DetectionPlan]:
    """Examine the recording, and tell the user of its faults. Return them with the plan's notes."""
    if detects and job.config.head.region:  # one outside the image is refused before any work
        find_search_areas(
            np.zeros(recording.shape[2:], bool), recording.voxel_size, job.config.head
        )
    findings, plan = examine_recording(recording, job, detects, transform)
    announce(findings, recording)
    return (*findings, *plan.notes), plan
