"""cender correlate"""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cender.config import Config
from cender.core.errors import CenderError
from cender.core.paths import PathLike, as_path, is_path
from cender.core.results import Results
from cender.core.types import Array
from cender.inputs.behaviour import find_behaviour, load_behaviour, split_categories
from cender.inputs.names import NamesSource, load_shown_names, sample_neurons
from cender.inputs.provenance import find_manifest
from cender.inputs.recording import RecordingSource
from cender.io.behaviour import BY_VOLUME, CORRELATIONS
from cender.io.centrelines import Table
from cender.io.tables import read_traces, read_volume_times, write_table
from cender.pipeline.export import MAX_VOLUMES
from cender.report.behaviour import Tuning, draw_tuning
from cender.store.results import load_mean
from cender.traces.correlation import MIN_SAMPLES, correlate_with_behaviour
from cender.verbs._arguments import configurable
from cender.verbs._job import start_job
from cender.verbs._later_report import render_later_report

PICTURE, REPORT = "correlations.png", "behaviour_report.html"
FEW_INDEPENDENT_SAMPLES = 10

log = logging.getLogger(__name__)


def _find_traces(source: Table | Results) -> tuple[Any, Any, Path | None]:
    """Return the table of traces, any table of their times, and any results folder of theirs."""
    if isinstance(source, Results):
        if source.traces is None:
            raise CenderError("These results have no traces; give those of `run` or `extract`.")
        return source.traces, source.times, None
    if isinstance(source, pd.DataFrame):
        return source, None, None
    path = as_path(source)
    if path.name == "named_traces.csv" and path.with_name("traces.csv").is_file():
        path = path.parent  # the same traces, whose names are added to the answers
    file = path / "traces.csv" if path.is_dir() else path
    if path.is_dir() and not file.is_file():
        raise CenderError(f"{path} has no traces.csv; give results of `cender run` or `extract`.")
    if file.name != "traces.csv":
        return file, None, None
    times = file.with_name("times.csv")
    return (
        file,
        times if times.is_file() else None,
        file.parent if find_manifest(file.parent) else None,
    )


def _load_traces(source: Any) -> pd.DataFrame:
    """Return a row for every volume, so that a missing one does not shorten the time."""
    traces = read_traces(source)
    if len(traces) < MIN_SAMPLES or traces.columns.empty:
        raise CenderError(
            f"The traces have {len(traces)} volume(s) of {traces.shape[1]} neuron(s), and a "
            f"correlation needs {MIN_SAMPLES} volumes or more."
        )
    if traces.index[-1] > MAX_VOLUMES:
        raise CenderError(f"The traces have t={traces.index[-1]}; t must count volumes from 0.")
    return traces.reindex(range(traces.index[-1] + 1)).replace([-np.inf, np.inf], np.nan)


def _time_volumes(times: Any, volumes: int, config: Config) -> Array | None:
    if config.rate:
        return np.arange(volumes) / config.rate
    if times is None:
        return None
    return read_volume_times(as_path(times) if is_path(times) else times, volumes)


def _summarise(table: pd.DataFrame) -> None:
    if table["p"].isna().all():
        raise CenderError(
            f"No trace and measure both vary over {MIN_SAMPLES} shared volumes; check that the "
            "behaviour changes, and is on the recording's clock."
        )
    for name, rows in table.groupby("behaviour", sort=False):
        if tested := rows["p"].count():
            log.info("%s: %d of %d neurons are tuned.", name, rows["significant"].sum(), tested)
        else:
            log.warning("%s is not tested, since it is constant or has too few samples.", name)
    if (independent := table["independent_samples"].median()) < FEW_INDEPENDENT_SAMPLES:
        log.warning(
            "Traces and behaviour change so slowly that the recording is worth about %.0f "
            "independent samples, so only very strong correlations can be significant.",
            independent,
        )


def _round(table: pd.DataFrame) -> pd.DataFrame:
    chances = {key: table[key].map(lambda p: float(f"{p:.3g}")) for key in ("p", "q")}
    return table.round({"r": 4, "tested_r": 4, "independent_samples": 1}).assign(**chances)


@configurable
def correlate(
    input: Table | Results,
    *,
    behaviour: Table,
    out: PathLike | None = None,
    times: Table | None = None,
    names: NamesSource | None = None,
    recording: RecordingSource | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Find the neurons whose activity goes with each measure of behaviour.

    Args:
        input: Results, or their table of traces.
        behaviour: What `behaviour` gave, or a table of t or seconds and a column for each measure.
        out: The folder to write. Without it, nothing is saved.
        times: A table of t, seconds for the volumes. By default, those of the results.
        names: What `name` gave, or a table of id, name. By default, those in the results folder.
        recording: The results' recording, for the report, if it has been moved.
        **settings: Any that `cender correlate --help` lists, such as `rate=5`.

    Returns:
        A row for each id and behaviour, with r, p and whether it is significant.

    Examples:
        >>> table = cender.correlate("results", behaviour="behaviour.csv", out="results")
    """
    with start_job("correlate", settings) as job:
        config, (source, own_times, folder) = job.config, _find_traces(input)
        traces, times = _load_traces(source), own_times if times is None else times
        seconds = _time_volumes(times, len(traces), config)
        by_volume = load_behaviour(behaviour, len(traces), seconds)
        shown = load_shown_names(names, folder, sample_neurons(folder or input))
        rate = config.correlation.false_discovery_rate
        table = _round(correlate_with_behaviour(traces, split_categories(by_volume), rate))
        table = table.assign(name=table["id"].map(shown)) if shown else table
        _summarise(table)
        sources = {"input": source, "traces": folder and source, "times": times}
        sources |= {"behaviour": find_behaviour(behaviour), "names": table.filter(["name"])}
        files = CORRELATIONS, BY_VOLUME, PICTURE, REPORT
        if not (output := job.optional_output(out, files, sources)) or output.is_current:
            return table
        output.record_paths(names=names, recording=recording)
        tuning, (_, places) = Tuning(by_volume, table), load_mean(input, folder) or (None, None)
        timed = by_volume.reset_index()
        if seconds is not None:
            timed.insert(1, "seconds", seconds)
        with output.writing() as scratch:
            write_table(table, scratch / CORRELATIONS)
            write_table(timed, scratch / BY_VOLUME)
            (scratch / PICTURE).write_bytes(draw_tuning(tuning, traces, seconds, places, shown))
            if folder and (page := render_later_report(folder, recording, shown, tuning)):
                (scratch / REPORT).write_bytes(page)
        return table
