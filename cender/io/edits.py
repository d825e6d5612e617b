"""The labels table that `cender view` writes (docs/viewer.md)."""

import logging
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd

from cender.core.edits import Edits, IdSource, Neuron, Origin, VolumeEdits
from cender.core.errors import CenderError
from cender.core.types import UNKNOWN, Array
from cender.io.manifests import require_supported
from cender.io.sheets import Sheet
from cender.io.tables import AXES, ELLIPSOID, XYZ, NeuronTables, parse_points, rows_by_volume

FORMAT_VERSION = 1
VERSION_COLUMN, DELETED, HEAD = "labels_format", "deleted", "head"
DIRECTIONS = AXES[2:]
REQUIRED = ["t", "id", *XYZ, "checked", "place", "naming", VERSION_COLUMN]
HEADINGS = [*REQUIRED, "guess", "confidence", *DIRECTIONS, *ELLIPSOID]

log = logging.getLogger(__name__)


def has_edits(sheet: Sheet) -> bool:
    names = {str(column).lower() for column in sheet.cells}
    return VERSION_COLUMN in names or {"checked", "place", "naming"} <= names


def _neuron_to_cells(neuron: Neuron) -> dict[str, object]:
    # A guess has a column of its own, so that no program can take it for a label.
    cells: dict[str, object] = dict(zip(XYZ, neuron.position, strict=True))
    cells |= {"place": neuron.place, "naming": neuron.naming, "confidence": neuron.confidence}
    cells["id" if neuron.has_fixed_id else "guess"] = None if neuron.id == UNKNOWN else neuron.id
    return cells | dict(zip(ELLIPSOID, neuron.ellipsoid or (), strict=False))


@lru_cache(maxsize=4096)  # the table is saved after every edit, which changes one volume
def _format_volume(t: int, volume: VolumeEdits) -> str:
    rows = [_neuron_to_cells(neuron) for neuron in volume.neurons]
    rows += [dict(zip(XYZ, spot, strict=True), place=DELETED) for spot in volume.deleted]
    if volume.axes:
        rows.append(dict(zip(["x", "y", *DIRECTIONS], volume.axes, strict=True), z=0, place=HEAD))
    common = {"t": t, "checked": int(volume.checked), VERSION_COLUMN: FORMAT_VERSION}
    lines = (map((row | common).get, HEADINGS) for row in rows)
    return "".join(",".join("" if c is None else str(c) for c in line) + "\n" for line in lines)


def format_edits(edits: Edits) -> str:
    return ",".join(HEADINGS) + "\n" + "".join(_format_volume(t, edits[t]) for t in sorted(edits))


def _parse_choices(sheet: Sheet, column: str, allowed: list[str], where: Array) -> Array:
    words = sheet.cells[column].fillna("").astype(str).str.strip().str.lower().to_numpy(str)
    sheet.refuse(where & ~np.isin(words, allowed), column, f"but should be {' or '.join(allowed)}")
    return words


def _parse_optional(sheet: Sheet, columns: list[str]) -> Array:
    empty = np.full(len(sheet.cells), np.nan)
    return np.column_stack([sheet.measurements(c) if c in sheet else empty for c in columns])


def _parse_checked(sheet: Sheet, t: Array) -> Array:
    checked = sheet.whole_numbers("checked", 0)
    sheet.refuse(checked > 1, "checked", "but should be 0 or 1")
    first = pd.Series(checked).groupby(t).transform("first").to_numpy()
    sheet.refuse(checked != first, "checked", "unlike its volume's other rows; make them agree")
    return checked == 1


def _finite_or_none(values: Array) -> tuple[float, ...] | None:
    return tuple(values.tolist()) if np.isfinite(values).all() else None


def read_edits(sheet: Sheet) -> Edits:
    sheet = Sheet.from_frame(sheet.cells, HEADINGS, sheet.name)
    sheet.require(*REQUIRED)
    version = sheet.whole_numbers(VERSION_COLUMN, 1).max(initial=1)
    require_supported(version, FORMAT_VERSION, sheet.name)
    points = parse_points(sheet)
    ids, positions = points["id"].to_numpy(), points[XYZ].to_numpy(float)
    places = _parse_choices(sheet, "place", [*Origin, DELETED, HEAD], np.ones(len(ids), bool))
    is_neuron, is_head = np.isin(places, [*Origin]), places == HEAD
    namings = _parse_choices(sheet, "naming", [*IdSource], is_neuron)
    guessed = namings == IdSource.GUESSED
    sheet.refuse(guessed & (ids != UNKNOWN), "naming", "but the row has an id; write given")
    if "guess" in sheet:
        ids = np.where(guessed, sheet.whole_numbers("guess", UNKNOWN, if_empty=UNKNOWN), ids)
    confidence = _parse_optional(sheet, ["confidence"])[:, 0]
    ellipsoids = _parse_optional(sheet, ELLIPSOID)
    axes = np.hstack([positions[:, :2], _parse_optional(sheet, DIRECTIONS)])
    lacking = is_head & ~np.isfinite(axes).all(axis=1)
    sheet.refuse(lacking, "place", f"which needs {', '.join(DIRECTIONS)}")
    checked = _parse_checked(sheet, points["t"].to_numpy())

    def build_neuron(row: int) -> Neuron:
        score = None if np.isnan(confidence[row]) else float(confidence[row])
        kinds = Origin(places[row]), IdSource(namings[row])
        spot = tuple(positions[row].tolist())
        return Neuron(spot, int(ids[row]), *kinds, score, _finite_or_none(ellipsoids[row]))

    return {
        t: VolumeEdits(
            tuple(map(build_neuron, rows[is_neuron[rows]])),
            tuple(map(tuple, positions[rows[places[rows] == DELETED]].tolist())),
            bool(checked[rows[0]]),
            next((_finite_or_none(axes[row]) for row in rows[is_head[rows]][::-1]), None),
        )
        for t, rows in rows_by_volume(points).items()
    }


def collect_edited_axes(edits: Edits) -> pd.DataFrame:
    rows = [(t, *volume.axes) for t, volume in sorted(edits.items()) if volume.axes]
    return pd.DataFrame(rows, columns=["t", *AXES])


def read_checked_labels(sheet: Sheet) -> NeuronTables:
    """Read only the checked volumes, since the others hold just a few edited neurons."""
    edits = read_edits(sheet)
    checked = {t: volume for t, volume in edits.items() if volume.checked}
    rows = [
        (t, neuron.id if neuron.has_fixed_id else UNKNOWN, *neuron.position)
        for t, volume in checked.items()
        for neuron in volume.neurons
    ]
    if not rows:
        raise CenderError(
            f"{sheet.name} has no checked volume; mark some as checked in `cender view`. To apply "
            "its corrections to results, give it as labels= to `cender track` or `cender run`."
        )
    if others := len(edits) - len(checked):
        log.warning("%d edited volume(s) of %s are not checked, and left out.", others, sheet.name)
    tables = NeuronTables(pd.DataFrame(rows, columns=["t", "id", *XYZ]))
    return replace(tables, axes=axes) if len(axes := collect_edited_axes(checked)) else tables
