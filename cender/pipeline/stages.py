"""Detection, tracking and measuring over a whole recording, each cut into steps."""

import logging
from collections.abc import Iterator
from functools import partial

import pandas as pd
import torch

from cender.core.errors import CenderError, VolumeError, one_line
from cender.core.types import Array, Points, Recording
from cender.detection.dense.settings import DenseSettings
from cender.io.tables import NeuronTables, tables_of
from cender.pipeline.calibrating import StatedMap, calibrate, sampled, stated_map
from cender.pipeline.config import Config
from cender.pipeline.detecting import Detector, neurons_of
from cender.pipeline.digests import digest_of, table_digest
from cender.pipeline.extracting import measured_channels, places_to_measure, times_of
from cender.pipeline.intensities import measure
from cender.pipeline.results import Results
from cender.pipeline.steps import Outcome, Place, Step, Work
from cender.pipeline.tracking import Tracker, track_neurons
from cender.traces.calibration import Calibration
from cender.traces.flags import warn_of_losses, with_flags_in_words
from cender.traces.ratios import relative_change
from cender.training.devices import quickest_precision

log = logging.getLogger(__name__)


def _chunks(volumes: int, config: Config) -> list[range]:
    size = config.chunk_size
    return [range(start, min(start + size, volumes)) for start in range(0, volumes, size)]


def _arithmetic(device: torch.device, config: Config) -> str:
    if device.type == "cpu" and isinstance(config.detector, DenseSettings):
        return f"cpu ({quickest_precision(device, config.detector.precision)})"
    return device.type


def detect_in(times: range, detector: Detector, config: Config, place: Place) -> Outcome:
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
    return Outcome(vars(tables_of(found)) | {"devices": devices}, skipped)


def detected(work: Work, detector: Detector, config: Config) -> NeuronTables:
    steps = [
        Step(f"detected-{c.start}-{c.stop}", partial(detect_in, c, detector, config), len(c))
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


def _track(tables: NeuronTables, tracker: Tracker, seed: int, place: Place) -> Outcome:
    results = track_neurons(tables, tracker, place.device, seed, len(place.recording))
    return Outcome(results.tables())


def tracked(work: Work, tables: NeuronTables, tracker: Tracker, config: Config) -> Results:
    name = f"tracked-{table_digest(tables.neurons)[:16]}"
    (found,) = work.tables([Step(name, partial(_track, tables, tracker, config.seed))], "Tracking")
    return Results(**found, ids_from=tracker.ids_from)


def _calibrate(
    sample: pd.DataFrame, stated: StatedMap | None, config: Config, place: Place
) -> Outcome:
    channels = measured_channels(place.recording, config.channels)
    calibration, skipped = calibrate(place.recording, sample, channels, stated)
    return Outcome({"calibration": calibration.table()}, skipped)


def calibrated(work: Work, places: pd.DataFrame, config: Config) -> pd.DataFrame:
    sample, stated = sampled(places), stated_map(config.traces, work.recording)
    channels = len(measured_channels(work.recording, config.channels))
    name = f"calibrated-{channels}-{table_digest(sample)[:16]}"
    step = Step(name, partial(_calibrate, sample, stated, config))
    return work.tables([step], "Calibrating")[0]["calibration"]


def _measure(
    places: pd.DataFrame,
    regions: pd.DataFrame | None,
    calibration: Calibration,
    config: Config,
    place: Place,
) -> Outcome:
    table, skipped = measure(place.recording, places, regions, calibration, config, place.advance)
    return Outcome({"intensities": table}, skipped)


def measured(
    work: Work,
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
    places, steps = places_to_measure(neurons, filled, config), list[Step]()
    calibration = calibrated(work, places, config)
    for chunk in _chunks(len(work.recording), config):
        rows = places.iloc[slice(*places["t"].searchsorted([chunk.start, chunk.stop]))]
        if len(rows) or not steps:  # even a table without rows has its columns
            boxes = None if regions is None else regions[regions["t"].between(chunk[0], chunk[-1])]
            digest = digest_of(
                [table_digest(it) for it in (rows, boxes, calibration) if it is not None]
            )
            task = partial(_measure, rows, boxes, Calibration.from_table(calibration), config)
            steps.append(Step(f"measured-{chunk.start}-{digest[:16]}", task, rows["t"].nunique()))
    chunks = [tables["intensities"] for tables in work.tables(steps, "Measuring")]
    return traces_of(pd.concat(chunks, ignore_index=True), calibration, work.recording, config)


def traces_of(
    intensities: pd.DataFrame, calibration: pd.DataFrame, recording: Recording, config: Config
) -> Results:
    intensities = with_flags_in_words(intensities)
    warn_of_losses(intensities, config.traces)
    traces = relative_change(intensities, len(recording), config.traces)
    return Results(
        traces=(traces.round(4) + 0.0).reset_index(),
        intensities=intensities,
        times=times_of(recording),
        calibration=calibration,
    )


def require_measurable(recording: Recording, config: Config) -> None:
    """A wrong channel or table of beads should fail before the long work."""
    measured_channels(recording, config.channels)
    stated_map(config.traces, recording)
