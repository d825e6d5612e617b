"""Reading and writing the CSV tables of neurons, regions, axes and traces (docs/files.md)."""

import csv
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cender.core.errors import CenderError
from cender.core.types import UNKNOWN, Array, HeadAxes, Points, Regions
from cender.io.sheets import Sheet
from cender.io.text import escape_formula

XYZ = ["x", "y", "z"]
BOX = ["x0", "y0", "x1", "y1"]
AXES = [f"{part}_{axis}" for part in ("origin", "anterior", "ventral") for axis in "xy"]
ELLIPSOID = ["intensity", *(f"cov_{axes}" for axes in ("xx", "xy", "xz", "yy", "yz", "zz"))]
COLUMNS = frozenset(
    ["t", "animal", "id", "neuron", "confidence", "score", "name", *XYZ, *BOX, *AXES]
)
COLUMN_SUFFIXES = ("", "_background", "_signal", "_error")
TRACE_ROLES = ("reference", "activity", "denominator")  # of the channels that traces are made from
INTENSITIES = [*(role + end for role in TRACE_ROLES for end in COLUMN_SUFFIXES), "ratio"]
OTHER_INTENSITIES = rf"channel_\d+({'|'.join(COLUMN_SUFFIXES)})"
DECIMALS = 3
INTENSITY_DIGITS = 6
MAX_COORDINATE_UM = 1e6
VolumeKey = Any
"""A volume's `t`, or its `animal` in a table without `t`."""


def open_table(source: Path | pd.DataFrame) -> Sheet:
    if isinstance(source, pd.DataFrame):
        numbered = source.set_axis(range(1, len(source) + 1))
        return Sheet.from_frame(numbered, COLUMNS, "the table")
    return Sheet.read(source, COLUMNS, fallback=2)  # marks in one plane need only x and y


def volume_column(frame: pd.DataFrame) -> str:
    return "animal" if "animal" in frame and "t" not in frame else "t"


def _parse_columns(sheet: Sheet, lengths: list[str]) -> pd.DataFrame:
    """Check our columns and convert them to numbers. Other columns stay as they are."""
    key = volume_column(sheet.cells)
    sheet.require(key, *lengths)
    frame = sheet.cells.reset_index(drop=True)
    if key == "t" and "animal" in sheet and len(frame):
        other = (frame["animal"].astype(str) != str(frame["animal"].iloc[0])).to_numpy()
        sheet.refuse(other, "animal", "a second one; a table with t holds one animal, so split it")
    frame[key] = sheet.whole_numbers("t", 0) if key == "t" else frame[key].astype(str).str.strip()
    frame["id"] = sheet.whole_numbers("id", UNKNOWN, if_empty=UNKNOWN) if "id" in sheet else UNKNOWN
    if "neuron" in sheet and pd.to_numeric(frame["neuron"], errors="coerce").notna().all():
        frame["neuron"] = sheet.whole_numbers("neuron", 0)
    for column in lengths:
        frame[column] = values = sheet.numbers(column)
        sheet.refuse(np.abs(values) > MAX_COORDINATE_UM, column, "which cannot be µm")
    return frame


def parse_points(sheet: Sheet) -> pd.DataFrame:
    frame = _parse_columns(sheet, XYZ)
    twice = frame.duplicated([volume_column(frame), "id"]) & (frame["id"] != UNKNOWN)
    sheet.refuse(twice.to_numpy(), "id", "which its volume already has; give each neuron its own")
    return frame


def parse_regions(sheet: Sheet) -> pd.DataFrame:
    frame = _parse_columns(sheet, [*BOX, "z"])
    frame["score"] = sheet.numbers("score", if_empty=1) if "score" in sheet else 1.0
    for low, high in (("x0", "x1"), ("y0", "y1")):
        sheet.refuse((frame[high] <= frame[low]).to_numpy(), high, f"but must be above {low}")
    twice = frame.duplicated([volume_column(frame), "id", "z"]) & (frame["id"] != UNKNOWN)
    sheet.refuse(twice.to_numpy(), "id", "which already has a box in that slice; remove one")
    return frame


def parse_axes_table(sheet: Sheet) -> pd.DataFrame:
    return _parse_columns(sheet, AXES)[["t", *AXES]]


def _open_signals(source: Path | pd.DataFrame, known: list[str], name: str) -> Sheet:
    if isinstance(source, pd.DataFrame):
        return Sheet.from_frame(source, known, name)
    return Sheet.read(source, known, min_known=1)


def read_traces(source: Path | pd.DataFrame) -> pd.DataFrame:
    """Return the traces indexed by t, with a column for each id."""
    sheet = _open_signals(source, ["t"], "the traces")
    sheet.require("t")
    ids = sheet.cells.columns.drop("t")
    if other := [heading for heading in ids if not heading.isdecimal()]:
        raise CenderError(f"{sheet.name} has a column {other[0]}, which is no id; remove it.")
    t = pd.Index(sheet.whole_numbers("t", 0))
    sheet.refuse(t.duplicated(), "t", "which an earlier row has; remove one")
    return pd.DataFrame({int(id): sheet.measurements(id) for id in ids}, t).sort_index()


def read_intensities(source: Path | pd.DataFrame, without: Sequence[str] = ()) -> pd.DataFrame:
    """Read the intensities, `without` the rows that have one of those flags."""
    sheet = _open_signals(source, ["t", "id", *INTENSITIES], "the intensities")
    sheet.require("t", "id", "reference")
    keys = {column: sheet.whole_numbers(column, 0) for column in ("t", "id")}
    columns = [column for column in INTENSITIES if column in sheet]
    columns += [column for column in sheet.cells if re.fullmatch(OTHER_INTENSITIES, column)]
    table = pd.DataFrame(keys | {column: sheet.measurements(column) for column in columns})
    if "filled" in sheet:
        table["filled"] = (sheet.cells["filled"].astype(str).str.lower() == "true").to_numpy()
    return table[~sheet.cells["flag"].isin(without).to_numpy()] if "flag" in sheet else table


def read_volume_times(source: Path | pd.DataFrame, volumes: int) -> Array:
    """Return the seconds of each volume, from a table of t and seconds."""
    sheet = _open_signals(source, ["t", "seconds"], "the times")
    if "t" not in sheet or "seconds" not in sheet:
        raise CenderError(f"{sheet.name} needs the columns t and seconds.")
    t = pd.Index(sheet.whole_numbers("t", 0))
    sheet.refuse(t.duplicated(), "t", "which an earlier row has; remove one")
    seconds = pd.Series(sheet.numbers("seconds"), t).reindex(range(volumes)).to_numpy()
    if (bad := ~(np.diff(seconds, prepend=-np.inf) >= 0)).any():
        raise CenderError(
            f"{sheet.name} has no time for volume {bad.argmax()}, or one that runs "
            "backwards; correct it, or remove the file."
        )
    return seconds


def has_neuron_numbers(frame: pd.DataFrame) -> bool:
    """Whether `neuron` numbers the neurons; in a user's table it may be a column of names."""
    return "neuron" in frame and pd.api.types.is_integer_dtype(frame["neuron"])


def rows_by_volume(frame: pd.DataFrame) -> dict[VolumeKey, Array]:
    groups = frame.groupby(volume_column(frame)).indices
    return {np.asarray(key).item(): rows for key, rows in sorted(groups.items())}


def as_numbers(column: pd.Series) -> pd.Series:
    """Convert a column that may be text with decimal commas. Other text becomes NaN."""
    if not pd.api.types.is_numeric_dtype(column):
        column = column.astype(str).str.replace(",", ".")
    return pd.to_numeric(column, errors="coerce")


@dataclass(frozen=True)
class NeuronTables:
    """A recording's neurons as they are stored. `t` and `neuron` link a region to its neuron."""

    neurons: pd.DataFrame
    regions: pd.DataFrame | None = None
    axes: pd.DataFrame | None = None

    def volumes(self) -> dict[VolumeKey, Points]:
        """Return the points of each volume that has neurons, in the table's order."""
        positions, ids = self.neurons[XYZ].to_numpy(float), self.neurons["id"].to_numpy(np.int64)
        regions, axes = self._regions_by_volume(), self._axes_by_volume()
        return {
            key: Points(positions[rows], ids[rows], regions.get(key), axes.get(key))
            for key, rows in rows_by_volume(self.neurons).items()
        }

    def with_ellipsoids(self) -> dict[VolumeKey, Points]:
        """Return `volumes`, with each neuron's brightness and size where the table has them."""
        volumes, rows = self.volumes(), rows_by_volume(self.neurons)
        if not set(ELLIPSOID) & set(self.neurons):
            return volumes
        stated = self.neurons.reindex(columns=ELLIPSOID).apply(as_numbers).to_numpy(float)
        return {key: replace(volumes[key], ellipsoids=stated[rows[key]]) for key in volumes}

    def _find_neuron_rows(self, regions: pd.DataFrame) -> Array:
        """Return the row in `neurons` of each region's neuron, or -1 if that has been deleted."""
        link = [volume_column(self.neurons), "neuron"]
        numbered = pd.MultiIndex.from_frame(self.neurons[link])
        return numbered.get_indexer(pd.MultiIndex.from_frame(regions[link]))

    def _regions_by_volume(self) -> dict[VolumeKey, Regions]:
        if self.regions is None:
            return {}
        owners = self._find_neuron_rows(self.regions)
        frame, owners = self.regions[owners >= 0], owners[owners >= 0]
        within_volume = self.neurons.groupby(volume_column(self.neurons)).cumcount().to_numpy()
        boxes, z, score = (frame[columns].to_numpy(float) for columns in (BOX, "z", "score"))
        every = Regions(boxes, z, score, within_volume[owners])
        return {key: every[rows] for key, rows in rows_by_volume(frame).items()}

    def _axes_by_volume(self) -> dict[VolumeKey, HeadAxes]:
        if self.axes is None:
            return {}
        vectors = self.axes[AXES].to_numpy(float).reshape(-1, 3, 2)
        return {t: HeadAxes(*axes) for t, axes in zip(self.axes["t"], vectors, strict=True)}

    def with_identities(self, ids: Array, confidence: Array) -> "NeuronTables":
        neurons = self.neurons.assign(id=ids, confidence=confidence.round(DECIMALS))
        if self.regions is None:
            return NeuronTables(neurons, None, self.axes)
        owners = self._find_neuron_rows(self.regions)
        regions = self.regions[owners >= 0].assign(id=ids[owners[owners >= 0]])
        return NeuronTables(neurons, regions, self.axes)


def replace_axes(tables: NeuronTables, corrected: pd.DataFrame) -> NeuronTables:
    if corrected.empty:
        return tables
    axes = corrected if tables.axes is None else pd.concat([tables.axes, corrected])
    axes = axes.drop_duplicates("t", keep="last").sort_values("t", ignore_index=True)
    return replace(tables, axes=axes)


def _stack_rows(blocks: list[Array], columns: list[str]) -> pd.DataFrame:
    values = np.vstack([np.empty((0, len(columns))), *blocks]).round(DECIMALS) + 0.0
    whole = {column: np.int64 for column in ("t", "id", "neuron") if column in columns}
    return pd.DataFrame(values, columns=columns).astype(whole)


def _build_ellipsoid_columns(volumes: Collection[Points]) -> pd.DataFrame:
    """Volumes without ellipsoids get empty cells. If no volume has any, there are no columns."""
    if all(points.ellipsoids is None for points in volumes):
        return pd.DataFrame()
    blocks = [
        np.full((len(points), len(ELLIPSOID)), np.nan)
        if points.ellipsoids is None
        else points.ellipsoids
        for points in volumes
    ]
    # Images come in any unit, so intensities keep significant digits instead of decimals.
    peaks = [float(f"{peak:.{INTENSITY_DIGITS}g}") for block in blocks for peak in block[:, 0]]
    return _stack_rows(blocks, ELLIPSOID).assign(intensity=np.array(peaks))


def build_tables(volumes: Mapping[int, Points]) -> NeuronTables:
    neurons, regions, axes = [], [], []
    for t, points in volumes.items():
        count, found = len(points), points.regions or Regions.empty()
        neurons.append(np.column_stack([[t] * count, points.ids, points.positions, range(count)]))
        columns = [points.ids[found.neuron], found.boxes, found.z, found.score, found.neuron]
        regions.append(np.column_stack([[t] * len(found), *columns]))
        if points.axes:
            axes.append(np.r_[t, points.axes.origin, points.axes.anterior, points.axes.ventral])
    ellipsoids = _build_ellipsoid_columns(volumes.values())
    return NeuronTables(
        _stack_rows(neurons, ["t", "id", *XYZ, "neuron"]).join(ellipsoids),
        _stack_rows(regions, ["t", "id", *BOX, "z", "score", "neuron"]),
        _stack_rows(axes, ["t", *AXES]),
    )


def _format_floats(column: pd.Series) -> pd.Series:
    """Write each distinct value once, which is much quicker for a long column of rounded ones."""
    codes, bits = pd.factorize(column.to_numpy().view(np.int64))
    texts = ["" if value != value else repr(value) for value in bits.view(float).tolist()]
    return pd.Series(np.array(texts, object)[codes], column.index, object)


def _escape_column(column: pd.Series, quotes_text: bool) -> pd.Series:
    if column.dtype == np.float64 and not quotes_text:
        return _format_floats(column)
    if pd.api.types.is_numeric_dtype(column):
        return column
    texts = column.astype(str).where(column.notna(), "")
    changes = {text: safe for text in texts.unique() if (safe := escape_formula(text)) != text}
    return texts.map(lambda text: changes.get(text, text)) if changes else column


def _escape_table(frame: pd.DataFrame, quotes_text: bool) -> pd.DataFrame:
    columns = (_escape_column(column, quotes_text) for _, column in frame.items())
    safe = pd.DataFrame(dict(enumerate(columns)))
    return safe.set_axis([escape_formula(str(heading)) for heading in frame.columns], axis=1)


def _has_carriage_return(frame: pd.DataFrame) -> bool:
    texts = frame.select_dtypes(exclude=["number", "bool"])
    distinct = (text for _, column in texts.items() for text in column.astype(str).unique())
    return any("\r" in str(text) for text in (*frame.columns, *distinct))


def write_pieces(pieces: Sequence[pd.DataFrame], path: Path) -> None:
    """Write tables one below another as CSV, escaping text that a spreadsheet would run.

    `Sheet.read` restores the text.
    """
    columns: Any = None
    quoting: Any = csv.QUOTE_MINIMAL
    for piece in pieces:
        columns = piece.columns if columns is None else columns.union(piece.columns, sort=False)
        # Older Pythons quote only the line ending in use, so a lone \r would start a row.
        if _has_carriage_return(piece):
            quoting = csv.QUOTE_NONNUMERIC
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        for index, piece in enumerate(pieces):
            table = piece.reindex(columns=columns) if len(pieces) > 1 else piece
            table = _escape_table(table, quoting == csv.QUOTE_NONNUMERIC)
            table.to_csv(file, header=not index, index=False, lineterminator="\n", quoting=quoting)


def write_table(frame: pd.DataFrame, path: Path) -> None:
    write_pieces([frame], path)
