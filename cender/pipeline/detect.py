"""The first stage of a run: finding the neurons in each volume of a recording."""

import logging
from dataclasses import replace
from functools import partial

import pandas as pd

from cender.acquisition.check import DetectionPlan
from cender.config import Config
from cender.core.errors import CenderError, VolumeError
from cender.core.types import Array, Points, VoxelSize
from cender.detection.base import Detector, detect_chunk
from cender.execution.resuming import StepCache
from cender.execution.steps import Step
from cender.io.tables import NeuronTables
from cender.pipeline.check import announce
from cender.training.devices import resolve_device

MAX_STARTING_VOLUMES = 20  # tried by `detect_first_volume`, since the first few may be dark

log = logging.getLogger(__name__)


def _make_step(
    times: range, detector: Detector, plan: DetectionPlan, config: Config, length: int
) -> Step:
    channel, batch_size = config.channels.reference, min(config.batch_size, length)
    task = partial(detect_chunk, detector, times, channel, plan, batch_size)
    return Step(f"detected-{times.start}-{times.stop}", task, len(times))


def detect_recording(
    steps: StepCache, detector: Detector, plan: DetectionPlan, config: Config
) -> NeuronTables:
    """The neurons of every volume, with their regions and the head's axes."""
    recording, times = steps.recording, steps.chunks(config.chunk_size)
    chunks = steps.run(
        [_make_step(t, detector, plan, config, len(recording)) for t in times], "Detecting"
    )
    if len(steps.skipped) == len(recording):
        raise CenderError(f"No volume of {recording.name} is usable. {steps.skipped[0]}")
    tables = {
        name: pd.concat([chunk.pop(name) for chunk in chunks], ignore_index=True)
        for name in list(chunks[0])
    }
    announce(plan.notes, recording)
    if len(devices := sorted(set(tables.pop("devices")["type"]))) > 1:
        log.warning("Volumes were detected on %s, which round differently.", " and ".join(devices))
    if tables["neurons"].empty:
        log.warning(
            "No neuron was found in %s; check channels.reference, axes= and voxel_size=.",
            recording.name,
        )
    return NeuronTables(**tables)


def detect_first_volume(
    steps: StepCache, detector: Detector, plan: DetectionPlan, config: Config
) -> NeuronTables:
    """The neurons of the first volume that has any, for a tracker that reads the images."""
    recording = steps.recording
    tried = range(min(MAX_STARTING_VOLUMES, len(recording)))
    for t in tried:
        step = _make_step(range(t, t + 1), detector, plan, config, len(recording))
        step = replace(step, volumes=0)  # one volume needs no progress bar
        if len(neurons := steps.run([step], "Detecting")[0]["neurons"]):
            announce(plan.notes, recording)
            return NeuronTables(neurons)
    raise CenderError(
        f"No neuron was found in the first {len(tried)} volume(s) of {recording.name}; check "
        "channels.reference, axes= and voxel_size=, or mark the neurons and give them as neurons=."
    )


def detect_one(volume: Array, voxel: VoxelSize, detector: Detector, config: Config) -> Points:
    """The neurons of a single volume. It raises a `VolumeError` if the volume is refused."""
    device = resolve_device(config.device)
    ((_, points),) = detector.detect([(0, volume)], voxel, config.head, device, config.batch_size)
    if isinstance(points, VolumeError):
        raise points
    return points
