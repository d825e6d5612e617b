"""Following the marks of one volume through the images, to both ends of the recording."""

from collections import deque
from collections.abc import Collection, Iterator, Mapping
from itertools import chain

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from cender.core.steps import StepContext, Tables
from cender.core.types import UNKNOWN, Array
from cender.io.tables import NeuronTables, build_tables
from cender.traces.artefacts import describe_slices
from cender.traces.measuring import Measurements
from cender.traces.tables import build_intensities, flag_bad_slices, list_samples, round_significant
from cender.tracking.base import Frame, Identities, Optics, TrackedFrame, Tracker
from cender.tracking.images.marks import ABSENT, start_volume
from cender.tracking.quality import fill_gaps_and_score


def _follow_both_ways(
    marks: pd.DataFrame,
    tracker: Tracker,
    optics: Optics,
    channels: Collection[int],
    context: StepContext,
) -> tuple[dict[int, TrackedFrame], pd.DataFrame]:
    """Return what the tracker found in each volume, and the description of their slices."""
    slices: dict[int, pd.DataFrame] = {}
    start, absent, pending = start_volume(marks), marks["role"] == ABSENT, deque[int]()
    marks_at = NeuronTables(marks[~absent].reset_index(drop=True)).with_ellipsoids()

    def read_frames(times: range) -> Iterator[Frame]:
        # Any other volume can be skipped, but not the one that the marks are in.
        first = [context.recording.read(start, channel) for channel in channels]
        context.advance()
        for t, images in chain([(start, first)], context.read_volumes(times, channels)):
            pending.append(t)
            slices[t] = describe_slices(t, images)
            yield Frame(images, marks_at.get(t))

    directions = [range(start + 1, len(context.recording))]
    if start:
        directions.append(range(start - 1, -1, -1))
    tracked = chain.from_iterable(tracker.follow(read_frames(d), optics) for d in directions)
    found = {pending.popleft(): frame for frame in tracked}
    for t in found.keys() & set(marks["t"][absent]):
        found[t] = _drop_ids(found[t], marks["id"][absent & (marks["t"] == t)].to_numpy())
    return dict(sorted(found.items())), pd.concat(slices.values())


def _drop_ids(found: TrackedFrame, ids: Array) -> TrackedFrame:
    kept = ~np.isin(found.points.ids, ids)
    columns = {name: values[kept] for name, values in found.columns.items()}
    intensities = [each[kept] for each in found.intensities]
    return TrackedFrame(found.points.select(kept), found.confidence[kept], columns, intensities)


def _confident_intensities(found: TrackedFrame, min_confidence: float) -> list[Measurements]:
    """Return the intensities of the neurons that keep their ids, sorted by id."""
    rows = np.argsort(found.points.ids)
    return [each[rows[found.confidence[rows] >= min_confidence]] for each in found.intensities]


def follow_step(
    marks: pd.DataFrame,
    tracker: Tracker,
    optics: Optics,
    channels: Mapping[str, int],
    context: StepContext,
) -> Tables:
    """Follow the marks. Return the tracking tables, and intensities if the tracker measures."""
    settings, length = tracker.settings, len(context.recording)
    with threadpool_limits(1, "blas"):
        found, slices = _follow_both_ways(marks, tracker, optics, channels.values(), context)
        extra = pd.concat([pd.DataFrame(f.columns, range(len(f.points))) for f in found.values()])
        columns = {name: round_significant(extra[name].to_numpy(float)) for name in extra}
        neurons = build_tables({t: f.points for t, f in found.items()}).neurons.assign(**columns)
        confidence = np.concatenate([frame.confidence for frame in found.values()])
        kept = confidence >= settings.min_confidence
        ids = np.where(kept, neurons["id"], UNKNOWN)
        answer = Identities(ids, np.where(kept, confidence, np.nan))
        results = fill_gaps_and_score(NeuronTables(neurons), answer, [], settings, length)
    if not tracker.measures(optics.traces):
        return results.tables()
    measured = [
        (t, intensities)
        for t, frame in found.items()
        if (intensities := _confident_intensities(frame, settings.min_confidence))
        if len(intensities[0].values)
    ]
    samples = list_samples(results.neurons, None, optics.traces)
    table = build_intensities(samples, measured, list(channels), (), optics.traces)
    table = flag_bad_slices(table, samples, slices, optics.calibration, optics.voxel, optics.traces)
    return results.tables() | {"intensities": table}
