"""Tracking in the images themselves, from marks in one volume to both ends of the recording."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from cender.config import Config
from cender.core.errors import CenderError, one_line
from cender.core.results import Results
from cender.core.types import UNKNOWN, Array, Points
from cender.execution.steps import Step, StepCache, StepContext, StepResult
from cender.inputs.recording import measured_channels
from cender.io.tables import NeuronTables, build_tables
from cender.pipeline.extracting import list_samples
from cender.pipeline.intensities import build_intensities, round_significant
from cender.pipeline.marks import ABSENT, START, start_volume
from cender.pipeline.proofing import fill_gaps_and_score
from cender.pipeline.stages import build_traces, calibrate_recording, extract_traces
from cender.store.digests import table_digest
from cender.traces.calibration import Calibration
from cender.traces.measuring import Measurements
from cender.tracking.base import Follower, Frame, Identities, Optics, TrackedFrame


def _follow_both_ways(
    marks: Mapping[int, Points],
    start: int,
    follower: Follower,
    optics: Optics,
    config: Config,
    place: StepContext,
    skipped: dict[int, str],
) -> dict[int, TrackedFrame]:
    recording, waiting = place.recording, deque[int]()
    channels = measured_channels(recording, config.channels).values()

    def frames(times: Iterable[int]) -> Iterator[Frame]:
        for t in times:
            try:
                images = [recording.read(t, channel) for channel in channels]
            except (CenderError, OSError) as error:
                if t == start:
                    raise
                skipped[t] = one_line(error)
            else:
                waiting.append(t)
                yield Frame(images, marks.get(t))
            place.advance()

    ways = [range(start, len(recording)), *([range(start, -1, -1)] if start else [])]
    found = {waiting.popleft(): it for way in ways for it in follower.follow(frames(way), optics)}
    return dict(sorted(found.items()))


def _confident_intensities(found: TrackedFrame, least_confidence: float) -> list[Measurements]:
    """Of the neurons that keep their ids, in the order of those."""
    rows = np.argsort(found.points.ids)
    rows = rows[found.confidence[rows] >= least_confidence]
    return [Measurements(it.values[rows], it.saturated[rows]) for it in found.intensities]


def _drop_ids(found: TrackedFrame, ids: Array) -> TrackedFrame:
    kept = ~np.isin(found.points.ids, ids)
    columns = {name: values[kept] for name, values in found.columns.items()}
    light = [Measurements(it.values[kept], it.saturated[kept]) for it in found.intensities]
    return TrackedFrame(found.points.select(kept), found.confidence[kept], columns, light)


def _follow(
    marks: pd.DataFrame,
    follower: Follower,
    calibration: Calibration,
    config: Config,
    place: StepContext,
) -> StepResult:
    recording, settings, skipped = place.recording, follower.settings, dict[int, str]()
    optics = Optics(recording.voxel_size, calibration, config.traces)
    absent, start = marks["role"] == ABSENT, start_volume(marks)
    given_at = NeuronTables(marks[~absent].reset_index(drop=True)).with_ellipsoids()
    with threadpool_limits(1, "blas"):
        found = _follow_both_ways(given_at, start, follower, optics, config, place, skipped)
        for t in found.keys() & set(marks["t"][absent]):
            found[t] = _drop_ids(found[t], marks["id"][absent & (marks["t"] == t)].to_numpy())
        tables, answers = build_tables({t: it.points for t, it in found.items()}), found.values()
        own = pd.concat([pd.DataFrame(it.columns, range(len(it.points))) for it in answers])
        neurons = tables.neurons.assign(
            **{n: round_significant(own[n].to_numpy(float)) for n in own}
        )
        confidence = np.concatenate([it.confidence for it in answers])
        sure = confidence >= settings.min_confidence
        given = Identities(
            np.where(sure, neurons["id"], UNKNOWN), np.where(sure, confidence, np.nan)
        )
        results = fill_gaps_and_score(NeuronTables(neurons), given, [], settings, len(recording))
    if follower.measures(config.traces):
        light = [
            (t, _confident_intensities(it, settings.min_confidence))
            for t, it in found.items()
            if it.intensities
        ]
        light = [(t, channels) for t, channels in light if len(channels[0].values)]
        places = list_samples(results.neurons, None, config)
        roles = list(measured_channels(recording, config.channels))
        results = replace(results, intensities=build_intensities(places, light, roles, (), config))
    return StepResult(results.tables(), skipped)


def _add_names(neurons: pd.DataFrame, marks: pd.DataFrame) -> pd.DataFrame:
    """An id has the first name that any of its marks has."""
    if "name" not in marks:
        return neurons
    named = marks[marks["name"].fillna("") != ""].sort_values("t").drop_duplicates("id")
    return neurons.assign(name=neurons["id"].map(named.set_index("id")["name"]).fillna(""))


def followed(work: StepCache, marks: pd.DataFrame, follower: Follower, config: Config) -> Results:
    """Neurons and traces. The light is the follower's own measurement, where it makes one."""
    measures, seeing = follower.measures(config.traces), config
    if not measures:  # the channels are then aligned afterwards, and from more volumes than one
        reference = config.channels.model_copy(update={"activity": None})
        seeing = config.model_copy(update={"channels": reference})
    calibration = calibrate_recording(work, marks[marks["role"] == START], seeing)
    task = partial(_follow, marks, follower, Calibration.from_table(calibration), seeing)
    step = Step(f"followed-{table_digest(marks)[:16]}", task, len(work.recording))
    results = Results(**work.tables([step], "Tracking")[0], ids_from="recording")
    if measures:
        traces = build_traces(results.intensities, calibration, work.recording, config)
    else:
        traces = extract_traces(work, results.neurons, results.filled, config)
    neurons = _add_names(results.neurons, marks)
    return replace(results, neurons=neurons, marks_used=marks, **traces.tables())
