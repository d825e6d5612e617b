"""Tracking in the images themselves, from marks in one volume to both ends of the recording."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from cender.core.errors import CenderError, one_line
from cender.core.types import UNKNOWN, Array, Points
from cender.identity.assignment import Identities
from cender.io.tables import NeuronTables, tables_of
from cender.pipeline.config import Config
from cender.pipeline.digests import table_digest
from cender.pipeline.extracting import measured_channels, places_to_measure
from cender.pipeline.intensities import intensities_table, significant
from cender.pipeline.marks import ABSENT, START, start_of
from cender.pipeline.proofing import proofed
from cender.pipeline.results import Results
from cender.pipeline.stages import calibrated, measured, traces_of
from cender.pipeline.steps import Outcome, Place, Step, Work
from cender.traces.calibration import Calibration
from cender.traces.measuring import Measurements
from cender.trackers.protocol import Followed, Follower, Frame, Optics


def _both_ways(
    marks: Mapping[int, Points],
    start: int,
    follower: Follower,
    optics: Optics,
    config: Config,
    place: Place,
    skipped: dict[int, str],
) -> dict[int, Followed]:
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


def _light(found: Followed, least_confidence: float) -> list[Measurements]:
    """Of the neurons that keep their ids, in the order of those."""
    rows = np.argsort(found.points.ids)
    rows = rows[found.confidence[rows] >= least_confidence]
    return [Measurements(it.values[rows], it.saturated[rows]) for it in found.light]


def _without(found: Followed, ids: Array) -> Followed:
    kept = ~np.isin(found.points.ids, ids)
    columns = {name: values[kept] for name, values in found.columns.items()}
    light = [Measurements(it.values[kept], it.saturated[kept]) for it in found.light]
    return Followed(found.points.only(kept), found.confidence[kept], columns, light)


def _follow(
    marks: pd.DataFrame, follower: Follower, calibration: Calibration, config: Config, place: Place
) -> Outcome:
    recording, settings, skipped = place.recording, follower.settings, dict[int, str]()
    optics = Optics(recording.voxel_size, calibration, config.traces)
    absent, start = marks["role"] == ABSENT, start_of(marks)
    given_at = NeuronTables(marks[~absent].reset_index(drop=True)).with_ellipsoids()
    with threadpool_limits(1, "blas"):
        found = _both_ways(given_at, start, follower, optics, config, place, skipped)
        for t in found.keys() & set(marks["t"][absent]):
            found[t] = _without(found[t], marks["id"][absent & (marks["t"] == t)].to_numpy())
        tables, answers = tables_of({t: it.points for t, it in found.items()}), found.values()
        own = pd.concat([pd.DataFrame(it.columns, range(len(it.points))) for it in answers])
        neurons = tables.neurons.assign(**{n: significant(own[n].to_numpy(float)) for n in own})
        confidence = np.concatenate([it.confidence for it in answers])
        sure = confidence >= settings.min_confidence
        given = Identities(
            np.where(sure, neurons["id"], UNKNOWN), np.where(sure, confidence, np.nan)
        )
        results = proofed(NeuronTables(neurons), given, [], settings, len(recording))
    if follower.measures(config.traces):
        light = [(t, _light(it, settings.min_confidence)) for t, it in found.items() if it.light]
        light = [(t, channels) for t, channels in light if len(channels[0].values)]
        places = places_to_measure(results.neurons, None, config)
        roles = list(measured_channels(recording, config.channels))
        results = replace(results, intensities=intensities_table(places, light, roles, (), config))
    return Outcome(results.tables(), skipped)


def _with_names(neurons: pd.DataFrame, marks: pd.DataFrame) -> pd.DataFrame:
    """An id has the first name that any of its marks has."""
    if "name" not in marks:
        return neurons
    named = marks[marks["name"].fillna("") != ""].sort_values("t").drop_duplicates("id")
    return neurons.assign(name=neurons["id"].map(named.set_index("id")["name"]).fillna(""))


def followed(work: Work, marks: pd.DataFrame, follower: Follower, config: Config) -> Results:
    """Neurons and traces. The light is the follower's own measurement, where it makes one."""
    measures, seeing = follower.measures(config.traces), config
    if not measures:  # the channels are then aligned afterwards, and from more volumes than one
        reference = config.channels.model_copy(update={"activity": None})
        seeing = config.model_copy(update={"channels": reference})
    calibration = calibrated(work, marks[marks["role"] == START], seeing)
    task = partial(_follow, marks, follower, Calibration.from_table(calibration), seeing)
    step = Step(f"followed-{table_digest(marks)[:16]}", task, len(work.recording))
    results = Results(**work.tables([step], "Tracking")[0], ids_from="recording")
    if measures:
        traces = traces_of(results.intensities, calibration, work.recording, config)
    else:
        traces = measured(work, results.neurons, results.filled, config)
    neurons = _with_names(results.neurons, marks)
    return replace(results, neurons=neurons, marks_used=marks, **traces.tables())
