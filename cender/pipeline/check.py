"""Before the stages of a run: checking how the recording was acquired."""

import logging
from dataclasses import replace

from cender.acquisition.check import DetectionPlan, find_faults, plan_detection
from cender.acquisition.sample import Sample
from cender.core.types import Recording
from cender.execution.job import Job
from cender.inputs.recording import choose_channels
from cender.pipeline.extract import load_channel_map

log = logging.getLogger(__name__)


def use_channel_names(job: Job, recording: Recording) -> Job:
    """Return the job with the channels that the file's names imply, unless the user gave any."""
    config, findings = choose_channels(recording, job.config, job.overrides)
    return replace(job, config=config, findings=findings)


def examine_recording(recording: Recording, job: Job, detects: bool) -> DetectionPlan:
    """Return all that was found, and, if the job `detects`, how the detector should adapt."""
    config = job.config
    sample, reference, activity = (
        Sample(recording),
        config.channels.reference,
        config.channels.activity,
    )
    if activity == reference or (activity or 0) >= recording.channels:
        activity = None
    faults = find_faults(sample, reference, activity, config.reading)
    if job.findings:  # which say it already
        faults = [fault for fault in faults if fault.check != "channel order"]
    plan = DetectionPlan(config.head)
    if detects and all(fault.check != "voxel size" for fault in faults):
        given = load_channel_map(config.traces, recording)
        plan = plan_detection(sample, reference, activity, given and given[0], config.head)
    return replace(plan, findings=(*job.findings, *faults, *plan.findings))


def check_acquisition(recording: Recording, job: Job, detects: bool = False) -> DetectionPlan:
    """Examine the recording, and tell the user what was found."""
    plan = examine_recording(recording, job, detects)
    for finding in plan.findings:
        level = logging.INFO if finding.handled else logging.WARNING
        log.log(level, "%s: %s", recording.name, finding.message)
    return plan
