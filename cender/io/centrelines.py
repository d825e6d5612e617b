"""The tables of centrelines and of frame times (docs/posture.md)."""

from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from cender.core.errors import CenderError
from cender.core.paths import PathLike, as_path
from cender.core.types import Array
from cender.io.sheets import Sheet
from cender.io.tables import DECIMALS
from cender.io.units import parse_heading

CENTRELINES, FRAMES = "centrelines.csv", "frames.csv"
MIN_POINTS = 4
Table: TypeAlias = PathLike | pd.DataFrame


def open_posture_table(
    source: Table,
    columns: tuple[str, ...],
    *,
    pixels: tuple[str, ...] = (),
    optional: tuple[str, ...] = (),
) -> Sheet:
    """Open a table that must have `columns`. Those in `pixels` may have a heading like x_px."""
    known, example = (*columns, *optional), ",".join(columns)
    if isinstance(source, pd.DataFrame):
        sheet = Sheet.from_frame(source.set_axis(range(1, len(source) + 1)), known, "the table")
    else:
        sheet = Sheet.read(as_path(source), known, min_known=2, example=example)
    parsed = zip(sheet.cells, map(parse_heading, sheet.cells), strict=True)
    names = {old: name for old, (name, unit) in parsed if name in pixels and unit == "voxels"}
    renamed = Sheet.from_frame(sheet.cells.rename(columns=names), known, sheet.name)
    sheet = replace(sheet, cells=renamed.cells)
    if missing := [column for column in columns if column not in sheet]:
        raise CenderError(f"{sheet.name} has no column {', '.join(missing)}; it needs {example}.")
    if sheet.cells.empty:
        raise CenderError(f"{sheet.name} has no rows; give a table of {example}.")
    return sheet


def build_centreline_table(points: Array, widths: Array) -> pd.DataFrame:
    """Build the table from (T, N) points as x + iy in pixels. Frames that are NaN get no rows."""
    t, point = np.nonzero(np.isfinite(points))
    lengths = {
        "x_px": points[t, point].real,
        "y_px": points[t, point].imag,
        "width_px": widths[point],
    }
    return pd.DataFrame({"t": t, "point": point, **lengths}).round(DECIMALS)


def read_centrelines(source: Table) -> tuple[Array, Array]:
    """Return the (T,) frames that have a centreline, in order, and their (T, N) x + iy."""
    sheet = open_posture_table(source, ("t", "point", "x", "y"), pixels=("x", "y"))
    t, point = sheet.whole_numbers("t", 0), sheet.whole_numbers("point", 0)
    twice = pd.MultiIndex.from_arrays([t, point]).duplicated()
    sheet.refuse(twice, "point", "which its frame already has; give one animal's centrelines")
    x, y = sheet.measurements("x"), sheet.measurements("y")
    for column, values in ("x", x), ("y", y):
        sheet.refuse(np.isinf(values), column, "but should be a plain number or empty")
    frames, counts = np.unique(t, return_counts=True)
    if (uneven := counts != counts[0]).any():
        raise CenderError(
            f"{sheet.name} has {counts[0]} points in frame {frames[0]} but {counts[uneven][0]} in "
            f"frame {frames[uneven][0]}; give every frame the same number."
        )
    lines = (x + 1j * y)[np.lexsort([point, t])].reshape(len(frames), -1)
    complete = np.isfinite(lines).all(axis=1)  # trackers leave the frames that they lost empty
    frames, lines = frames[complete], lines[complete]
    if len(frames) < 2 or counts[0] < MIN_POINTS:
        raise CenderError(f"{sheet.name} needs two frames or more, of {MIN_POINTS} points or more.")
    if (stalled := (np.diff(lines) == 0).any(axis=1)).any():
        raise CenderError(
            f"{sheet.name} has two successive points of frame {frames[stalled][0]} in one place; "
            "leave that frame out."
        )
    return frames, lines


def read_times(source: Table, count: int, slices: int = 1) -> Array:
    """Return (count, slices) seconds, or (count, 1) if the table has one row for each t."""
    sheet = open_posture_table(source, ("t", "seconds"), optional=("slice",))
    t, seconds = sheet.whole_numbers("t", 0), sheet.numbers("seconds")
    index, slices = (sheet.whole_numbers("slice", 0), slices) if "slice" in sheet else (0 * t, 1)
    if "slice" in sheet:
        sheet.refuse(index >= slices, "slice", f"but {slices} are read, counted from 0")
    sheet.refuse(
        pd.MultiIndex.from_arrays([t, index]).duplicated(), "t", "which has a time already"
    )
    times, wanted = np.full((count, slices), np.nan), t < count
    times[t[wanted], index[wanted]] = seconds[wanted]
    if np.isnan(times).any():
        raise CenderError(
            f"{sheet.name} lacks a time for t={np.isnan(times).any(axis=1).argmax()}; give all of "
            f"0 to {count - 1}."
        )
    if (stalled := np.diff(times.mean(axis=1)) <= 0).any():
        raise CenderError(
            f"In {sheet.name}, t={stalled.argmax() + 1} is no later than the one before; give "
            "seconds with enough decimals."
        )
    return times


def read_frames(path: Path) -> tuple[Array, Array]:
    """Return each frame's time in seconds (NaN if unknown) and its brightness."""
    sheet = open_posture_table(path, ("t", "seconds", "brightness"))
    t = sheet.whole_numbers("t", 0)
    sheet.refuse(t != np.arange(len(t)), "t", "but every frame needs its row; restore the file")
    return sheet.measurements("seconds"), sheet.numbers("brightness")
