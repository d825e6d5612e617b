"""Tables of behaviour and of a stage's positions (docs/behaviour.md)."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cender.core.errors import CenderError
from cender.core.paths import as_path
from cender.core.types import Array
from cender.io.centrelines import Table
from cender.io.sheets import MISSING, Sheet
from cender.io.tables import as_numbers
from cender.io.units import MICROMETRES_PER, parse_heading

BEHAVIOUR, BY_VOLUME, CORRELATIONS = "behaviour.csv", "behaviour_by_volume.csv", "correlations.csv"
STATE, FRAME = "state", "frame"
MAX_CATEGORIES = 12
SECONDS_HEADINGS = ("time_s", "time_(s)", "time_[s]", "time_(seconds)", "time_seconds")
TRUTH = {"true": "1", "false": "0"}


@dataclass(frozen=True)
class BehaviourTable:
    """Rows in order of time. At least one of `t` and `seconds` is known."""

    name: str
    t: Array | None  # the recording's volumes
    seconds: Array | None
    measures: pd.DataFrame  # columns of numbers, or of text that names categories


def open_timed_table(source: Table, known: Collection[str], example: str) -> Sheet:
    """Open a table, in which a heading such as `time (s)` stands for `seconds`."""
    known = (*known, "seconds", *SECONDS_HEADINGS)
    if isinstance(source, pd.DataFrame):
        sheet = Sheet.from_frame(source.set_axis(range(1, len(source) + 1)), known, "the table")
    else:
        # A title may hold one of the known words, but then it has no delimiter after it.
        sheet = Sheet.read(as_path(source), known, min_known=2, example=example, fallback=1)
    if sheet.cells.empty:
        raise CenderError(f"{sheet.name} has no rows; give a table like {example}.")
    cells = sheet.cells.rename(columns=dict.fromkeys(SECONDS_HEADINGS, "seconds"))
    return replace(sheet, cells=Sheet.from_frame(cells, known, sheet.name).cells)


def _sort_by_time(sheet: Sheet, column: str, times: Array) -> Array:
    twice = pd.Index(times).duplicated()
    sheet.refuse(twice, column, "which an earlier row has too; give one row for each moment")
    return np.argsort(times)


def _read_measure(sheet: Sheet, column: str) -> Array:
    cells = sheet.cells[column]
    text = cells.astype(object).fillna("").astype(str).str.strip()
    empty, lower = text.str.lower().isin(MISSING), text.str.lower()
    if (lower.isin(TRUTH) | empty).all():
        return pd.to_numeric(lower.map(TRUTH)).to_numpy(float)
    if as_numbers(text.str.replace("−", "-")[~empty]).notna().mean() > 0.1:
        values = sheet.measurements(column)
        sheet.refuse(np.isinf(values), column, "but should be a plain number or empty")
        return values
    # Forward and forward are one category, and none is one too, as for a stimulus.
    words = lower.mask(empty & (lower != "none"))
    if words.nunique() > MAX_CATEGORIES:
        raise CenderError(
            f"{sheet.name} has {words.nunique()} different words in its column {column}, and a "
            f"behaviour may have {MAX_CATEGORIES} categories; remove that column."
        )
    return words.to_numpy(object)


def read_behaviour(source: Table) -> BehaviourTable:
    sheet = open_timed_table(source, ["t", "time"], "seconds,velocity")
    if "t" not in sheet and "seconds" not in sheet:
        raise CenderError(
            f"{sheet.name} needs a column `seconds`, or `t` for the recording's volumes, and one "
            "for each measure."
        )
    if "point" in sheet or ({*sheet.cells} <= {"t", "seconds", "x", "y"} and "x" in sheet):
        raise CenderError(f"{sheet.name} holds positions; give it to `cender behaviour` first.")
    t = sheet.whole_numbers("t", 0) if "t" in sheet else None
    seconds = sheet.numbers("seconds") if "seconds" in sheet else None
    order = _sort_by_time(sheet, *(("t", t) if seconds is None else ("seconds", seconds)))  # type: ignore[arg-type]
    ignored = "t", "seconds", "time", FRAME
    columns = [c for c in sheet.cells if c.lower() not in ignored and not c.startswith("Unnamed: ")]
    measures = pd.DataFrame({column: _read_measure(sheet, column)[order] for column in columns})
    if (measures := measures.dropna(axis=1, how="all")).empty:
        raise CenderError(f"{sheet.name} has no measure; add a column such as velocity.")
    t, seconds = (None if times is None else times[order] for times in (t, seconds))
    return BehaviourTable(sheet.name, t, seconds, measures)


def _read_lengths(sheet: Sheet, axis: str) -> Array:
    """Return a column such as `x` or `x (mm)`, in µm."""
    found = [(c, unit) for c in sheet.cells for name, unit in [parse_heading(c)] if name == axis]
    if len(found) != 1 or found[0][1] == "voxels":
        raise CenderError(
            f"{sheet.name} needs one column {axis}, in µm or with a heading like `{axis} (mm)`."
        )
    column, unit = found[0]
    return sheet.measurements(column) * MICROMETRES_PER[unit or "um"]


def read_stage_log(sheet: Sheet) -> tuple[Array, Array]:
    """Return the seconds in order, and the x + iy in µm of the rows that have both."""
    if "seconds" not in sheet:
        raise CenderError(
            f"{sheet.name} needs the columns seconds,x,y for a stage log, or t,point,x,y for "
            "centrelines."
        )
    seconds = sheet.numbers("seconds")
    order = _sort_by_time(sheet, "seconds", seconds)
    path = (_read_lengths(sheet, "x") + 1j * _read_lengths(sheet, "y"))[order]
    if (known := np.isfinite(path)).sum() < 3:
        raise CenderError(f"{sheet.name} needs three positions or more.")
    return seconds[order][known], path[known]
