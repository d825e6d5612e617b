"""The user's behaviour, put on the recording's volumes."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd

from cender.core.errors import CenderError
from cender.core.paths import as_path
from cender.core.types import Array
from cender.io.behaviour import BEHAVIOUR, BY_VOLUME, BehaviourTable, read_behaviour
from cender.io.centrelines import Table

MAX_GAP = 1.5  # of the table's usual step; a longer one is not bridged
MIN_COVERAGE = 0.5  # of the volumes, below which the clocks are queried
SIGNIFICANT_DIGITS = 6

log = logging.getLogger(__name__)


def find_behaviour(source: Table) -> Path | pd.DataFrame:
    """Return the table, or its file in a folder from `cender behaviour` or `cender correlate`."""
    if isinstance(source, pd.DataFrame):
        return source
    if not (path := as_path(source)).is_dir():
        return path
    if found := [path / name for name in (BEHAVIOUR, BY_VOLUME) if (path / name).is_file()]:
        return found[0]
    raise CenderError(f"{path} has no {BEHAVIOUR}; give a table, or what `cender behaviour` wrote.")


def resample(values: Array, times: Array, wanted: Array) -> Array:
    """Return the (rows,) values at the `wanted` times. Both times must ascend.

    Each lies between its two rows or, if the rows are much closer, is the mean of those around it.
    """
    half = np.median(np.diff(wanted)) / 2 if len(wanted) > 1 else 0.5
    first, last = times.searchsorted(wanted - half), times.searchsorted(wanted + half)
    present = np.isfinite(values)
    sums, counts = (np.r_[0, np.cumsum(part)] for part in (np.where(present, values, 0), present))
    count = counts[last] - counts[first]
    means = (sums[last] - sums[first]) / np.where(count, count, np.nan)
    if len(times) < 2 or (step := np.median(np.diff(times))) < half:
        return means
    after = times.searchsorted(wanted).clip(1, len(times) - 1)
    is_bridged = times[after] - times[after - 1] <= MAX_GAP * step
    between = np.where(is_bridged, np.interp(wanted, times, values, np.nan, np.nan), np.nan)
    return np.where(np.isnan(between), means, between)


def _resample_column(column: pd.Series, times: Array, wanted: Array) -> Array:
    if pd.api.types.is_numeric_dtype(column):
        values = resample(column.to_numpy(float), times, wanted)
        return np.array([float(f"{value:.{SIGNIFICANT_DIGITS}g}") for value in values])
    shares = split_categories(column.to_frame()).apply(
        lambda c: resample(c.to_numpy(), times, wanted)
    )
    commonest = np.array(sorted(column.dropna().unique()), object)[
        shares.fillna(0).to_numpy().argmax(1)
    ]
    return np.where(shares.notna().any(axis=1), commonest, np.nan)


def split_categories(measures: pd.DataFrame) -> pd.DataFrame:
    """Replace each column of text by a column of 0 and 1 for each word, such as state=reverse."""
    columns = {}
    for name, column in measures.items():
        if pd.api.types.is_numeric_dtype(column):
            columns[name] = column
            continue
        for word in sorted(column.dropna().unique()):
            columns[f"{name}={word}"] = (column == word).astype(float).where(column.notna())
    return pd.DataFrame(columns)


def _choose_clock(
    table: BehaviourTable, volumes: int, seconds: Array | None
) -> tuple[Array, Array]:
    """Return the times of the table's rows and of the volumes, in the unit that both know."""
    if table.seconds is not None and seconds is not None:
        is_by_volume = table.t is not None and table.t.max() == volumes - 1
        if not is_by_volume:
            return table.seconds, seconds
        if np.abs(table.seconds - seconds[table.t]).max() > 2 * np.median(np.diff(seconds)):
            raise CenderError(
                f"{table.name} has a t for each volume, but its seconds are not those volumes'. "
                "Remove the column that is not on the recording's clock."
            )
    if table.t is None:
        raise CenderError(
            f"{table.name} is in seconds, and the traces have no times; give rate= in volumes per "
            "second, or times= a table of t,seconds."
        )
    if table.t.max() >= 1.1 * volumes + 1 or (np.diff(table.t) <= 0).any():
        raise CenderError(
            f"In {table.name}, t must count the recording's {volumes} volumes, but it runs to "
            f"{table.t.max()} or repeats. For frames of another camera, give `seconds` and rate=."
        )
    if (table.t[0], table.t[-1]) == (1, volumes):
        raise CenderError(f"{table.name} counts t from 1, but volumes count from 0; subtract 1.")
    return table.t.astype(float), np.arange(volumes, dtype=float)


def load_behaviour(source: Table, volumes: int, seconds: Array | None) -> pd.DataFrame:
    """Return each measure at each volume, indexed by t. `seconds` are the volumes', if known."""
    table = read_behaviour(find_behaviour(source))
    times, wanted = _choose_clock(table, volumes, seconds)
    columns = {name: _resample_column(c, times, wanted) for name, c in table.measures.items()}
    by_volume = pd.DataFrame(columns).rename_axis("t")
    spans = f"runs from {times[0]:g} to {times[-1]:g}, and the volumes up to {wanted[-1]:g}"
    if not (coverage := by_volume.notna().any(axis=1).mean()):
        raise CenderError(f"{table.name} {spans}; put both on the recording's clock.")
    if coverage < MIN_COVERAGE:
        log.warning("%s covers %.0f%% of the volumes: it %s.", table.name, 100 * coverage, spans)
    return by_volume.dropna(axis=1, how="all")
