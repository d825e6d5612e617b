"""Detection, tracking and measuring over a whole recording, each cut into steps."""

import logging
from collections.abc import Iterator
from functools import partial

import pandas as pd
import torch

from cender.config import Config
from cender.core.errors import CenderError, VolumeError, one_line
from cender.core.results import Results
from cender.core.types import Array, Points, Recording
from cender.detection.dense.settings import DenseSettings
from cender.execution.steps import Step, StepCache, StepContext, StepResult
from cender.inputs.recording import measured_channels
from cender.io.tables import NeuronTables, build_tables
from cender.pipeline.calibrating import ChannelMap, calibrate, load_channel_map, sample_neurons
from cender.pipeline.detecting import Detector, neurons_of
from cender.pipeline.extracting import build_times, list_samples
from cender.pipeline.intensities import measure
from cender.pipeline.tracking import Tracker, track_table
from cender.store.digests import json_digest, table_digest
from cender.traces.activity import compute_traces, decode_flags, warn_of_empty_samples
from cender.traces.calibration import Calibration
from cender.training.devices import choose_dtype

log = logging.getLogger(__name__)


def _chunks(volumes: int, config: Config) -> list[range]:
    size = config.chunk_size
    return [range(start, min(start + size, volumes)) for start in range(0, volumes, size)]


def _arithmetic(device: torch.device, config: Config) -> str:
    if device.type == "cpu" and isinstance(config.detector, DenseSettings):
        return f"cpu ({choose_dtype(device, config.detector.precision)})"
    return device.type


def detect_chunk(
    times: range, detector: Detector, config: Config, place: StepContext
) -> StepResult:
    recording, found, skipped = place.recording, dict[int, Points](), dict[int, str]()

    def readable() -> Iterator[tuple[int, Array]]:
        for t in times:
            try:
                yield t, recording.read(t, config.channels.reference)
            except (CenderError, OSError) as error:
                skipped[t] = one_line(error)
            place.advance()

    config = config.model_copy(update={"batch_size": min(config.batch_size, len(recording))})
    for t, points in neurons_of(readable(), recording.voxel_size, detector, config, place.device):
        if isinstance(points, VolumeError):
            skipped[t] = one_line(points)
        else:
            found[t] = points
    devices = pd.DataFrame({"type": [_arithmetic(place.device, config)]})
    return StepResult(vars(build_tables(found)) | {"devices": devices}, skipped)


def detect_recording(work: StepCache, detector: Detector, config: Config) -> NeuronTables:
    steps = [
        Step(f"detected-{c.start}-{c.stop}", partial(detect_chunk, c, detector, config), len(c))
        for c in _chunks(len(work.recording), config)
    ]
    chunks = work.tables(steps, "Detecting")
    if len(work.skipped) == len(work.recording):
        raise CenderError(f"No volume of {work.recording.name} is usable. {work.skipped[0]}")
    tables = {
        name: pd.concat([chunk.pop(name) for chunk in chunks], ignore_index=True)
        for name in list(chunks[0])
    }
    if len(devices := sorted(set(tables.pop("devices")["type"]))) > 1:
        log.warning("Volumes were detected on %s, which round differently.", " and ".join(devices))
    if tables["neurons"].empty:
        log.warning(
            "No neuron was found in %s; check channels.reference, axes= and voxel_size=.",
            work.recording.name,
        )
    return NeuronTables(**tables)


def _track(tables: NeuronTables, tracker: Tracker, seed: int, place: StepContext) -> StepResult:
    results = track_table(tables, tracker, place.device, seed, len(place.recording))
    return StepResult(results.tables())


def track_recording(
    work: StepCache, tables: NeuronTables, tracker: Tracker, config: Config
) -> Results:
    name = f"tracked-{table_digest(tables.neurons)[:16]}"
    (found,) = work.tables([Step(name, partial(_track, tables, tracker, config.seed))], "Tracking")
    return Results(**found, ids_from=tracker.ids_from)


def _calibrate(
    sample: pd.DataFrame, stated: ChannelMap | None, config: Config, place: StepContext
) -> StepResult:
    channels = measured_channels(place.recording, config.channels)
    calibration, skipped = calibrate(place.recording, sample, channels, stated)
    return StepResult({"calibration": calibration.to_table()}, skipped)


def calibrate_recording(work: StepCache, places: pd.DataFrame, config: Config) -> pd.DataFrame:
    sample, stated = sample_neurons(places), load_channel_map(config.traces, work.recording)
    channels = len(measured_channels(work.recording, config.channels))
    name = f"calibrated-{channels}-{table_digest(sample)[:16]}"
    step = Step(name, partial(_calibrate, sample, stated, config))
    return work.tables([step], "Calibrating")[0]["calibration"]


def _measure(
    places: pd.DataFrame,
    regions: pd.DataFrame | None,
    calibration: Calibration,
    config: Config,
    place: StepContext,
) -> StepResult:
    table, skipped = measure(place.recording, places, regions, calibration, config, place.advance)
    return StepResult({"intensities": table}, skipped)


def extract_traces(
    work: StepCache,
    neurons: pd.DataFrame,
    filled: pd.DataFrame | None,
    config: Config,
    regions: pd.DataFrame | None = None,
) -> Results:
    """The traces, and the raw intensities of each identified neuron in each volume."""
    if config.traces.aperture == "sphere":
        regions = None
    elif regions is None:
        log.warning("These neurons have no regions, so each is measured in a sphere.")
    places, steps = list_samples(neurons, filled, config), list[Step]()
    calibration = calibrate_recording(work, places, config)
    for chunk in _chunks(len(work.recording), config):
        rows = places.iloc[slice(*places["t"].searchsorted([chunk.start, chunk.stop]))]
        if len(rows) or not steps:  # even a table without rows has its columns
            boxes = None if regions is None else regions[regions["t"].between(chunk[0], chunk[-1])]
            digest = json_digest(
                [table_digest(it) for it in (rows, boxes, calibration) if it is not None]
            )
            task = partial(_measure, rows, boxes, Calibration.from_table(calibration), config)
            steps.append(Step(f"measured-{chunk.start}-{digest[:16]}", task, rows["t"].nunique()))
    chunks = [tables["intensities"] for tables in work.tables(steps, "Measuring")]
    return build_traces(pd.concat(chunks, ignore_index=True), calibration, work.recording, config)


def build_traces(
    intensities: pd.DataFrame, calibration: pd.DataFrame, recording: Recording, config: Config
) -> Results:
    intensities = decode_flags(intensities)
    warn_of_empty_samples(intensities, config.traces)
    traces = compute_traces(intensities, len(recording), config.traces)
    return Results(
        traces=(traces.round(4) + 0.0).reset_index(),
        intensities=intensities,
        times=build_times(recording),
        calibration=calibration,
    )


def require_measurable(recording: Recording, config: Config) -> None:
    """A wrong channel or table of beads should fail before the long work."""
    measured_channels(recording, config.channels)
    load_channel_map(config.traces, recording)
