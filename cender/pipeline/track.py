"""The second stage of a run: giving each neuron the same id in every volume."""

import logging
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from cender.config import Config
from cender.core.edits import Edits
from cender.core.methods import TrackerSettings
from cender.core.results import Results
from cender.core.sections import SplitResults, join_tables
from cender.core.steps import arrays_to_tables, tables_to_arrays
from cender.core.types import UNKNOWN, Array
from cender.execution.resuming import StepCache
from cender.execution.steps import Step
from cender.inputs.checks import warn_if_misplaced
from cender.inputs.provenance import is_unedited, load_marks_used
from cender.inputs.recording import measured_channels
from cender.inputs.table import TableSource
from cender.io.tables import XYZ, NeuronTables
from cender.pipeline.extract import calibrate_recording
from cender.store.digests import json_digest, table_digest
from cender.traces.calibration import Calibration
from cender.tracking.base import Optics, Tracker
from cender.tracking.consistency import MAX_CONFIDENCE, doubt_inconsistent
from cender.tracking.images.from_marks import follow_step
from cender.tracking.images.marks import (
    ABSENT,
    START,
    add_names,
    assign_roles,
    complete_marks,
    labels_to_table,
)
from cender.tracking.quality import score_volumes
from cender.tracking.tables import (
    learn_ids_step,
    track_section_step,
    track_step,
    track_table,
    track_with_edits,
)
from cender.training.devices import resolve_device

COMPACT = {"t": "int32", **dict.fromkeys([*XYZ, "confidence"], "float32")}

log = logging.getLogger(__name__)


def track_recording(
    steps: StepCache,
    tracker: Tracker,
    detected: NeuronTables | None,
    source: TableSource | None,
    edits: Edits | None,
    config: Config,
) -> Results:
    """Track the `detected` neurons, which were loaded from `source` if the user gave them.

    Only a tracker that reads the images can start from `edits` alone.
    """
    if tracker.reads_images:
        marks = _choose_marks(detected, source, edits or {}, tracker.settings)
        if source is not None or edits is not None:
            present = marks[marks["role"] != ABSENT]
            warn_if_misplaced(steps.recording, present, config.channels.reference)
        return _follow_marks(steps, tracker, marks, config)
    assert detected is not None
    if source is not None:
        warn_if_misplaced(steps.recording, detected.neurons, config.channels.reference)
    if source is not None or edits is not None:
        return track_given(tracker, detected, source, edits, config, len(steps.recording))
    name = f"tracked-{table_digest(detected.neurons)[:16]}"
    step = Step(name, partial(track_step, detected, tracker, config.seed))
    return Results(**steps.run(step, "Tracking"), ids_from=tracker.ids_from)


def learn_ids(
    steps: StepCache, tracker: Tracker, detected: SplitResults, config: Config
) -> dict[str, Array]:
    """Return what the tracker needs for `track_sections`, or nothing if it needs every volume."""
    sample = NeuronTables(**detected.sample(config.seed).tables())
    name = f"learned-{table_digest(sample.neurons)[:16]}"
    step = Step(name, partial(learn_ids_step, sample, tracker, config.seed))
    return tables_to_arrays(steps.run(step, "Learning"))


def track_sections(
    steps: StepCache,
    tracker: Tracker,
    detected: SplitResults,
    learned: dict[str, Array],
    config: Config,
) -> SplitResults:
    """Give ids in one section after another. Each is saved, so that a stopped run resumes here."""
    digest = json_digest([table_digest(table) for table in arrays_to_tables(learned).values()])

    def plan(section: range, part: Results) -> list[Step]:
        tables = NeuronTables(**part.tables())
        name = f"tracked-{section.start}-{json_digest([digest, table_digest(tables.neurons)])[:16]}"
        task = partial(track_section_step, tables, tracker, learned, config.seed)
        return [Step(name, task, tables.neurons["t"].nunique())]

    volumes = sum(neurons["t"].nunique() for neurons in detected.pieces["neurons"])
    done = steps.run_groups(map(plan, detected.sections, detected), "Tracking", volumes)
    tracked = detected.with_tables(Results(**tables) for (tables,) in done)
    return tracked.with_shared(ids_from=tracker.ids_from)


def doubt_sections(pieces: Sequence[pd.DataFrame], in_view: bool) -> Iterator[pd.DataFrame]:
    """Yield the pieces with less confidence where the whole recording's tracks are inconsistent."""
    tracks = join_tables(piece[["t", "id", *XYZ, "confidence"]].astype(COMPACT) for piece in pieces)
    lowered = doubt_inconsistent(tracks, False, in_view) < tracks["confidence"].to_numpy()
    del tracks
    for piece in pieces:
        own, lowered = np.split(lowered, [len(piece)])
        yield piece.assign(confidence=piece["confidence"].mask(own, MAX_CONFIDENCE))


def score_sections(
    tracked: SplitResults, labelled: NeuronTables | None, tracker: Tracker
) -> SplitResults:
    """Add volumes.csv and to_label.csv. `labelled` has the user's ids alone, if there are any."""
    neurons = tracked.gather("neurons", ["t", "confidence", *XYZ * (labelled is None)])
    volumes, to_label = score_volumes(
        NeuronTables(neurons),
        labelled or NeuronTables(neurons.assign(id=UNKNOWN)),
        tracker.labelled,
        tracker.settings,
        tracked.sections[-1].stop,
    )
    return tracked.with_shared(volumes=volumes, to_label=to_label)


def track_given(
    tracker: Tracker,
    tables: NeuronTables,
    source: TableSource | None,
    edits: Edits | None,
    config: Config,
    length: int | None = None,
) -> Results:
    """Track the user's table, or neurons that the user has edited. `length` is the recording's."""
    device = resolve_device(config.device)
    if edits is not None:
        return track_with_edits(tables, edits, tracker, device, config.seed, length)
    retracking = source is not None and is_unedited(source)
    return track_table(tables, tracker, device, config.seed, length, retracking)


def _choose_marks(
    detected: NeuronTables | None,
    source: TableSource | None,
    edits: Edits,
    settings: TrackerSettings,
) -> pd.DataFrame:
    """Earlier results bring the marks that they had; the user's own table is all marks."""
    if detected is None:
        log.warning("Only the labels' neurons are followed. To correct results, add neurons=.")
        table, edits = labels_to_table(edits), {}
    else:
        table = detected.neurons
    if source is None:
        marks = assign_roles(table, corrections=True)
    elif not settings.anchors:
        table = table.assign(id=UNKNOWN)
        marks = assign_roles(table, corrections=False)
    elif (marks := load_marks_used(source)) is None:
        marks = assign_roles(table, corrections=not is_unedited(source))
    return complete_marks(marks, table, edits, settings.name)


def _follow_marks(
    steps: StepCache, tracker: Tracker, marks: pd.DataFrame, config: Config
) -> Results:
    recording = steps.recording
    channels = measured_channels(recording, config.channels)
    measures = tracker.measures(config.traces) and channels.keys() <= {"reference", "activity"}
    if not measures:  # the channels are then aligned afterwards, and from more volumes than one
        channels = {"reference": channels["reference"]}
    calibration = calibrate_recording(steps, marks[marks["role"] == START], channels, config)
    optics = Optics(recording.voxel_size, Calibration.from_table(calibration), config.traces)
    task = partial(follow_step, marks, tracker, optics, channels)
    step = Step(f"followed-{table_digest(marks)[:16]}", task, len(recording))
    tables = steps.run(step, "Tracking")
    if not measures:
        tables.pop("intensities", None)
    tables |= {"neurons": add_names(tables["neurons"], marks), "marks_used": marks}
    return Results(
        **tables, calibration=calibration if measures else None, ids_from=tracker.ids_from
    )
