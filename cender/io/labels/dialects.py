"""CSV tables with other programs' headings, units and counting, turned into ours."""

import logging
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cender.core.errors import CenderError
from cender.core.types import UNKNOWN
from cender.io.edits import has_edits
from cender.io.grid import Grid
from cender.io.settings import TableSettings
from cender.io.sheets import MISSING, Sheet
from cender.io.tables import BOX, XYZ, as_numbers
from cender.io.text import read_text
from cender.io.units import ALIASES, HEADING_UNITS, MICROMETRES_PER, NUMBERED_AXIS, parse_heading

TRACK_IDS = ("track_id", "trackid")
ID_LIKE = {"neuron_id", "worldline_id", "particle", "cell_id", "identity"}
TRACKMATE_COLUMNS, TRACKMATE_EXTRA_HEADERS = {"track_id", "position_t", "quality"}, 3
IMARIS_COLUMNS, IMARIS_FIRST_TRACK = {"position_x", "category", "time"}, 10**9
ASCENT_COLUMNS = {"object_id", "objectid"}
SUMMARIES = ("total", "sum", "mean", "average", "sd", "min", "max")
# Skuhersky et al. 2022 publish their atlas as rows of name, x, y, z without a header.
ATLAS_NUMBER = r"""\s*"?([-+]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)"?\s*"""

Units = dict[str, str | None]

log = logging.getLogger(__name__)


def _rename(sheet: Sheet, names: dict[str, str]) -> Sheet:
    return replace(sheet, cells=sheet.cells.rename(columns=names))


def _index_columns(sheet: Sheet) -> dict[str, str]:
    return {parse_heading(column)[0]: column for column in sheet.cells}


def _is_trackmate(sheet: Sheet) -> bool:
    names = {parse_heading(heading)[0] for heading in sheet.headings}
    return {"position_x", "frame"} <= names and "x" not in names and bool(TRACKMATE_COLUMNS & names)


def _refuse_summary(sheet: Sheet) -> None:
    """Refuse a row of totals at the end, which would otherwise be read as a neuron."""
    last_rows = replace(sheet, cells=sheet.cells.tail(len(SUMMARIES)))
    for column in sheet.cells.columns[:1]:
        words = last_rows.cells[column].astype(str).str.lower().str.strip(": ")
        last_rows.refuse(words.isin(SUMMARIES).to_numpy(), column, "which is no neuron; remove it")


def _from_trackmate(sheet: Sheet) -> tuple[Sheet, Units]:
    """Take ids from TRACK_ID, and units from the extra header rows of TrackMate 7 and later."""
    columns = _index_columns(sheet)
    sheet = _rename(sheet, {"id": "spot_id", columns.get("track_id", "track_id"): "id"})
    top = sheet.cells[columns["position_x"]].iloc[:TRACKMATE_EXTRA_HEADERS].astype(str)
    extra = [text for text in top if not re.search(r"\d", text)]
    stated = next((text[1:-1].lower() for text in extra if text.startswith("(")), None)
    if stated and stated not in HEADING_UNITS:
        raise CenderError(f"{sheet.name} has positions in {stated}; calibrate the image in µm.")
    units: Units = dict.fromkeys(XYZ, HEADING_UNITS[stated]) if stated else {}
    return replace(sheet, cells=sheet.cells.iloc[len(extra) :]), units


def _is_imaris(sheet: Sheet) -> bool:
    names = _index_columns(sheet).keys()
    return names >= IMARIS_COLUMNS and "t" not in names


def _from_imaris(sheet: Sheet) -> tuple[Sheet, Units]:
    """Take t from Time, which counts from 1, ids from the tracks, and units from their column."""
    sheet = _rename(sheet, {"id": "spot_id"})
    columns = _index_columns(sheet)
    # Where there is a Time Index, Time is in seconds.
    time = next((c for c in sheet.cells if parse_heading(c) == ("time", "voxels")), columns["time"])
    changed = {"t": sheet.whole_numbers(time, 1) - 1}
    if track := next((columns[name] for name in (*TRACK_IDS, "parent") if name in columns), None):
        ids = sheet.whole_numbers(track, UNKNOWN, if_empty=UNKNOWN)
        # ImageJ and CeNDeR cannot hold ids of a billion.
        offset = IMARIS_FIRST_TRACK * ((ids >= IMARIS_FIRST_TRACK) | (ids == UNKNOWN)).all()
        changed["id"] = np.maximum(ids - offset, UNKNOWN)
    units: Units = {}
    if "unit" in columns and len(sheet.cells):
        words = sheet.cells[columns["unit"]].astype(str).str.strip().str.lower()
        stated = words.map(HEADING_UNITS)
        bad = (stated.isna() | (stated != stated.iloc[0])).to_numpy(bool)
        sheet.refuse(bad, columns["unit"], "but should be µm, nm or mm, and the same in all rows")
        units = dict.fromkeys(XYZ, stated.iloc[0])
    return replace(sheet, cells=sheet.cells.drop(columns=time).assign(**changed)), units


def _take_track_ids(sheet: Sheet) -> Sheet:
    """Take a TrackID column as the id, unless there is an id that does not merely number spots."""
    columns = _index_columns(sheet)
    if (column := next((columns[name] for name in TRACK_IDS if name in columns), None)) is None:
        return sheet
    text = sheet.cells[column].astype(object).fillna("").astype(str).str.strip().str.lower()
    tracks = text[~text.isin([*MISSING, str(UNKNOWN)])]
    if as_numbers(tracks).isna().any():
        _warn_of_id_column(sheet, column)
        return sheet
    if "id" in sheet:
        if tracks.is_unique or not sheet.cells["id"].is_unique:
            return sheet
        log.info("No id in %s occurs twice, so %s is taken as the id.", sheet.name, column)
    ids = sheet.whole_numbers(column, UNKNOWN, if_empty=UNKNOWN)
    return replace(sheet, cells=_rename(sheet, {"id": "spot_id"}).cells.assign(id=ids))


def _name_numbered_axes(sheet: Sheet, grid: Grid, order: str | None) -> dict[str, str]:
    """Map napari's axis-0, axis-1, ... to t, z, y and x."""
    columns = sorted(c for c in sheet.cells if NUMBERED_AXIS.fullmatch(parse_heading(c)[0]))
    if columns and "vertex-index" in sheet:
        raise CenderError(f"{sheet.name} has the corners of napari's shapes; save a Points layer.")
    if not columns:
        return {}
    one_volume = not grid.shape or grid.shape[0] == 1
    order = (order or {3: "ZYX" if one_volume else "", 4: "TZYX"}.get(len(columns), "")).lower()
    if len({*order}) != len(order) or len(order) != len(columns) or not {*"zyx"} <= {*order}:
        raise CenderError(
            f"{sheet.name} has {len(columns)} axes, which must include z, y and x; name them in "
            "order, as in table.axes=TZCYX."
        )
    return {column: axis for column, axis in zip(columns, order, strict=True) if axis in "tzyx"}


def _find_aliases(sheet: Sheet, wanted: list[str]) -> dict[str, str]:
    """Map other programs' headings to those of our `wanted` columns that are missing."""
    sources: dict[str, str] = {}
    for target in wanted:
        if target in sheet or (target == "t" and "animal" in sheet):
            continue
        names = {column: parse_heading(column)[0] for column in sheet.cells}
        found = [column for column, name in names.items() if name == target] or [
            column for column, name in names.items() if ALIASES.get(name) == target
        ]
        if len(found) > 1:
            raise CenderError(
                f"In {sheet.name}, {found[0]} and {found[1]} could both be {target}; remove one."
            )
        sources |= dict.fromkeys(found, target)
    return sources


def _resolve_first_index(sheet: Sheet, column: str, heading: str, settings: TableSettings) -> int:
    """Return where `frame` or `slice` starts: some programs count from 0, and others from 1."""
    if settings.first_index is not None:
        return settings.first_index
    ambiguous = parse_heading(heading)[0] in ("frame", "slice", "timepoint", "time_point")
    if not ambiguous or _is_trackmate(sheet):
        return 0
    if {"X", "Y", "Slice"} <= {*map(str.strip, sheet.headings)} and not sheet.headings[0].strip():
        return 1  # Fiji's Results, whose first column has no heading
    if (sheet.numbers(column) >= 1).all() and len(sheet.cells):
        raise CenderError(
            f"{sheet.name} does not show whether {heading} counts from 0 or from 1; give "
            "table.first_index=0 or 1."
        )
    return 0


def _resolve_units(sheet: Sheet, stated: Units, settings: TableSettings) -> dict[str, str]:
    # Slices beside µm are usual, so they say nothing of x and y.
    given = {unit for column, unit in stated.items() if unit and (column, unit) != ("z", "voxels")}
    unstated = [column for column, unit in stated.items() if unit is None]
    if settings.units is None and unstated and given - {"um"}:
        raise CenderError(
            f"{sheet.name} states a unit for some lengths but not for {unstated[0]}; add it to the "
            "heading, or give table.units=voxels or um."
        )
    if settings.units and not unstated and given != {settings.units}:
        log.warning("%s states its own units, so table.units is not used.", sheet.name)
    return {column: unit or settings.units or "um" for column, unit in stated.items()}


def _warn_of_unstated_units(sheet: Sheet, from_napari: bool) -> None:
    """napari and ASCENT usually save voxels, but do not say so."""
    z = sheet.numbers("z")
    if from_napari and len(z) and (z == np.rint(z)).all():
        raise CenderError(
            f"{sheet.name} is from napari, which does not state units, and its z looks like "
            "slices; give table.units=voxels, or table.units=um."
        )
    log.warning("%s is read as µm. If it is in voxels, add table.units=voxels.", sheet.name)


def _warn_of_id_column(sheet: Sheet, similar: str) -> None:
    """Some programs number each spot as ID, and each neuron in a second column."""
    if "id" not in sheet:
        log.warning("%s has no id column. If %s is it, rename it.", sheet.name, similar)
    elif sheet.cells["id"].is_unique and not sheet.cells[similar].is_unique:
        log.warning(
            "No id in %s occurs twice. If it is %s that numbers the neurons, remove id and rename "
            "that.",
            *(sheet.name, similar),
        )


def standardize_sheet(sheet: Sheet, grid: Grid, settings: TableSettings, t_optional: bool) -> Sheet:
    """Convert to our headings, µm and t from 0. With `t_optional`, a missing t becomes 0."""
    if has_edits(sheet):
        return sheet
    stated: Units = {}
    _refuse_summary(sheet)
    if _is_trackmate(sheet):
        sheet, stated = _from_trackmate(sheet)
    elif _is_imaris(sheet):
        sheet, stated = _from_imaris(sheet)
        settings = settings.model_copy(update={"first_index": 0})
    else:
        sheet = _take_track_ids(sheet)
    has_x = "x" in sheet or "x0" in sheet
    numbered = {} if has_x else _name_numbered_axes(sheet, grid, settings.axes)
    sheet = _rename(sheet, {old: new for old, new in numbered.items() if new not in sheet})
    plain = _index_columns(sheet)
    lengths = [*BOX, "z"] if "x0" in plain and "x" not in plain else XYZ
    sources = _find_aliases(sheet, ["t", *lengths])
    sheet = _rename(sheet, sources)
    if similar := sorted(ID_LIKE & plain.keys()):
        _warn_of_id_column(sheet, plain[similar[0]])
    is_plane = grid.shape is not None and grid.shape[2] == 1
    lengths = lengths[:-1] if is_plane and "z" not in sheet else lengths
    if not all(column in sheet for column in lengths):
        return sheet

    in_um = {parse_heading(h)[0]: h for h in sheet.headings if parse_heading(h)[1] == "um"}
    headings = {c: in_um.get(c, c) for c in sheet.cells} | {v: k for k, v in sources.items()}
    stated = {c: stated.get(c) or parse_heading(headings[c])[1] for c in lengths}
    stated |= {"z": "voxels"} if parse_heading(headings.get("z", ""))[0] == "slice" else {}
    if (numbered or ASCENT_COLUMNS & plain.keys()) and not (settings.units or any(stated.values())):
        _warn_of_unstated_units(sheet, bool(numbered))

    changed: dict[str, Any] = {} if "z" in sheet else {"z": 0.0}
    for column, unit in _resolve_units(sheet, stated, settings).items():
        if unit == "voxels":
            first = _resolve_first_index(sheet, column, headings[column], settings)
            size = grid.require_voxel(sheet.name)["xyz".index(column[0])]
            changed[column] = ((sheet.numbers(column) - first) * size).round(6)
        elif unit != "um":
            changed[column] = (sheet.numbers(column) * MICROMETRES_PER[unit]).round(6)
    if "t" in sheet and (first := _resolve_first_index(sheet, "t", headings["t"], settings)):
        changed["t"] = sheet.whole_numbers("t", first) - first
    sheet = replace(sheet, cells=sheet.cells.assign(**changed))
    single = t_optional or numbered or (grid.shape and grid.shape[0] == 1)
    return sheet.as_one_volume() if single else sheet


def _parse_atlas_row(line: str) -> tuple[str, ...] | None:
    for delimiter in ",;\t":
        number = ATLAS_NUMBER.replace("[.,]", "[.]") if delimiter == "," else ATLAS_NUMBER
        pattern = rf"""\s*"?([A-Za-z][\w?]*)"?\s*(?:{delimiter}{number})(?:{delimiter}{number})"""
        if found := re.fullmatch(rf"{pattern}(?:{delimiter}{number}){delimiter}*", line):
            return found.groups()
    return None


def read_headerless_atlas(path: Path) -> pd.DataFrame | None:
    """Read rows of name, x, y, z. Return None if the file does not start with such a row."""
    if path.suffix.lower() not in (".csv", ".tsv", ".txt") or not path.is_file():
        return None
    lines = [
        (n, row) for n, row in enumerate(read_text(path).splitlines(), 1) if row.strip(",; \t")
    ]
    if not lines or _parse_atlas_row(lines[0][1]) is None:
        return None
    rows = {number: _parse_atlas_row(line) for number, line in lines}
    if bad := [number for number, row in rows.items() if row is None]:
        raise CenderError(f"{path}, line {bad[0]}: it should be a name and x, y, z; correct it.")
    return pd.DataFrame(list(rows.values()), columns=["name", "x", "y", "z"])
