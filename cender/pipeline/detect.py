"""The first stage of a run: finding the neurons in each volume of a recording."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from cender.acquisition.check import DetectionPlan
from cender.config import Config
from cender.core.errors import CenderError, VolumeError
from cender.core.results import Results
from cender.core.sections import SplitResults, join_tables, split_recording
from cender.core.steps import StepContext, Tables
from cender.core.types import Array, Points, VoxelSize
from cender.detection.base import Detector, detect_chunk, tabulate_detections
from cender.execution.resuming import StepCache
from cender.execution.steps import Step, split_into_chunks
from cender.io.tables import XYZ, NeuronTables
from cender.pipeline.check import announce
from cender.store.digests import json_digest
from cender.tracking.images.averaging import CroppedVolume
from cender.tracking.images.stepping import (
    MAX_CALM_STEP,
    MIN_NUCLEI,
    measure_step,
    predict_positions,
    project,
)
from cender.training.devices import resolve_device

MAX_STARTING_VOLUMES = 20  # tried by `detect_first_volume`, since the first few may be dark
MIN_DETECTED_VOLUMES = 30  # from which the animal is learned
MAX_STRIDE = 8
PROBES = 5  # pairs of volumes that show whether the animal is calm

log = logging.getLogger(__name__)


def _make_step(
    times: Sequence[int], detector: Detector, plan: DetectionPlan, config: Config, length: int
) -> Step:
    channel, batch_size = config.channels.reference, min(config.batch_size, length)
    task = partial(detect_chunk, detector, times, channel, plan, batch_size)
    name = f"detected-{times[0]}-{json_digest([*times])[:16]}"
    return Step(name, task, len(times))


def detect_volumes(
    steps: StepCache,
    detector: Detector,
    plan: DetectionPlan,
    config: Config,
    times: Mapping[range, Sequence[int]],
) -> SplitResults:
    """The neurons of these volumes of each section, with their regions and the head's axes."""
    length, size, devices = len(steps.recording), config.chunk_size, set[str]()
    groups = (
        [
            _make_step(chunk, detector, plan, config, length)
            for chunk in split_into_chunks(some, size)
        ]
        for some in times.values()
    )

    def join(chunks: list[Tables]) -> Results:
        chunks = chunks or [tabulate_detections({})]
        devices.update(*(chunk.pop("devices")["type"] for chunk in chunks if "devices" in chunk))
        return Results(**{name: join_tables(chunk[name] for chunk in chunks) for name in chunks[0]})

    found = steps.run_groups(groups, "Detecting", sum(map(len, times.values())))
    detected = steps.start_results(list(times)).with_tables(map(join, found))
    if len(devices) > 1:
        listed = " and ".join(sorted(devices))
        log.warning("Volumes were detected on %s, which round differently.", listed)
    return detected


def review_detections(steps: StepCache, plan: DetectionPlan, detected: SplitResults) -> None:
    recording = steps.recording
    if len(steps.skipped) == len(recording):
        raise CenderError(f"No volume of {recording.name} is usable. {steps.skipped[0]}")
    announce(plan.notes, recording)
    if not any(map(len, detected.pieces["neurons"])):
        log.warning(
            "No neuron was found in %s; check channels.reference, axes= and voxel_size=.",
            recording.name,
        )


def detect_recording(
    steps: StepCache, detector: Detector, plan: DetectionPlan, config: Config
) -> NeuronTables:
    """The neurons of every volume."""
    sections = split_recording(len(steps.recording))
    detected = detect_volumes(steps, detector, plan, config, {times: times for times in sections})
    review_detections(steps, plan, detected)
    return NeuronTables(**detected.join().tables())


def _probe_step(
    detector: Detector, times: list[int], channel: int, plan: DetectionPlan, context: StepContext
) -> Tables:
    """Measure how far the nuclei of these volumes move until the next."""
    voxel, moves = context.recording.voxel_size, []
    for t in times:
        found = detect_chunk(detector, [t], channel, plan, 1, context)["neurons"][XYZ].to_numpy()
        pair = [volume for _, (volume,) in context.read_volumes([t, t + 1], [channel])]
        if len(pair) == 2 and len(found) >= MIN_NUCLEI:
            before, after = (project(CroppedVolume.crop(volume, voxel)) for volume in pair)
            moves.append(measure_step(found, predict_positions(found, before, after)))
    context.skipped.clear()  # the run itself will try these volumes again
    return {"moves": pd.DataFrame({"step": np.array(moves, float)})}


def choose_stride(steps: StepCache, detector: Detector, plan: DetectionPlan, config: Config) -> int:
    """Return n, to detect in every nth volume. Between those, nuclei are followed in the pixels."""
    length = len(steps.recording)
    if config.detect_every != "auto":
        return config.detect_every
    if (stride := min(length // MIN_DETECTED_VOLUMES, MAX_STRIDE)) < 2:
        return 1
    times = np.linspace(0, length - 1, 2 * PROBES + 1)[1::2].astype(int).tolist()
    task = partial(_probe_step, detector, times, config.channels.reference, plan)
    moves = steps.run(Step("probed", task), "Detecting")["moves"]["step"]
    return stride if 2 * (moves < MAX_CALM_STEP).sum() > PROBES else 1


def detect_first_volume(
    steps: StepCache, detector: Detector, plan: DetectionPlan, config: Config
) -> NeuronTables:
    """The neurons of the first volume that has any, for a tracker that reads the images."""
    recording = steps.recording
    tried = range(min(MAX_STARTING_VOLUMES, len(recording)))
    for t in tried:
        step = _make_step(range(t, t + 1), detector, plan, config, len(recording))
        step = replace(step, volumes=0)  # one volume needs no progress bar
        if len(neurons := steps.run(step, "Detecting")["neurons"]):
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
