"""The labels table that `cender view` writes (docs/viewer.md)."""

import logging
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd

from cender.core.edits import (
    ALL_VOLUMES,
    Edits,
    IdSource,
    Neuron,
    Origin,
    VolumeEdits,
    find_edited_ids,
    get_track_edits,
    get_volume_edits,
)
from cender.core.errors import CenderError
from cender.core.types import UNKNOWN, Array
from cender.io.manifests import require_supported
from cender.io.sheets import Sheet
from cender.io.tables import AXES, ELLIPSOID, XYZ, NeuronTables, parse_points, rows_by_volume
from cender.io.track_edits import TRACK, TRACK_HEADINGS, read_track_edits, track_edits_to_cells

FORMAT_VERSION = 2
VERSION_COLUMN, DELETED, HEAD = "labels_format", "deleted", "head"
DIRECTIONS = AXES[2:]
REQUIRED = ["t", "id", *XYZ, "checked", "place", "naming", VERSION_COLUMN]
HEADINGS_BY_VERSION = {1: [*REQUIRED, "guess", "confidence", *DIRECTIONS, *ELLIPSOID]}
HEADINGS = HEADINGS_BY_VERSION[2] = [*HEADINGS_BY_VERSION[1], *TRACK_HEADINGS]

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


def _format_rows(rows: list[dict[str, object]], version: int) -> str:
    headings = HEADINGS_BY_VERSION[version]
    lines = (map((row | {VERSION_COLUMN: version}).get, headings) for row in rows)
    return "".join(",".join("" if c is None else str(c) for c in line) + "\n" for line in lines)


@lru_cache(maxsize=4096)  # the table is saved after every edit, which changes one volume
def _format_volume(t: int, volume: VolumeEdits, version: int) -> str:
    rows = [_neuron_to_cells(neuron) for neuron in volume.neurons]
    rows += [dict(zip(XYZ, spot, strict=True), place=DELETED) for spot in volume.deleted]
    if volume.axes:
        rows.append(dict(zip(["x", "y", *DIRECTIONS], volume.axes, strict=True), z=0, place=HEAD))
    return _format_rows([row | {"t": t, "checked": int(volume.checked)} for row in rows], version)


def format_edits(edits: Edits) -> str:
    tracks = get_track_edits(edits)
    version = 2 if tracks else 1  # so that older releases open all that they can understand
    volumes = [_format_volume(t, edits[t], version) for t in sorted(get_volume_edits(edits))]
    header = ",".join(HEADINGS_BY_VERSION[version]) + "\n"
    return "".join([header, *volumes, _format_rows(track_edits_to_cells(tracks), version)])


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


def _read_volumes(sheet: Sheet, places: Array, deleted_ids: set[int]) -> Edits:
    points = parse_points(sheet)
    ids, positions = points["id"].to_numpy(), points[XYZ].to_numpy(float)
    is_neuron, is_head = np.isin(places, [*Origin]), places == HEAD
    namings = sheet.choices("naming", [*IdSource], is_neuron)
    guessed = namings == IdSource.GUESSED
    sheet.refuse(guessed & (ids != UNKNOWN), "naming", "but the row has an id; write given")
    if revived := sorted(deleted_ids.intersection(ids[is_neuron].tolist())):
        log.warning(
            "%s deletes track %d, but also gives a neuron that id, which brings it back. If that "
            "is not meant, remove the neuron's rows.",
            *(sheet.name, revived[0]),
        )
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


def read_edits(sheet: Sheet) -> Edits:
    sheet = Sheet.from_frame(sheet.cells, HEADINGS, sheet.name)
    sheet.require(*REQUIRED)
    version = sheet.whole_numbers(VERSION_COLUMN, 1).max(initial=1)
    require_supported(version, FORMAT_VERSION, sheet.name)
    places = sheet.choices("place", [*Origin, DELETED, HEAD, TRACK])
    is_track = places == TRACK
    tracks = read_track_edits(replace(sheet, cells=sheet.cells[is_track]))
    others = replace(sheet, cells=sheet.cells[~is_track])
    if version > 1 and "action" in others:
        stray = others.choices("action", [], where=False) != ""
        others.refuse(stray, "place", f"but a row with an action needs {TRACK}")
    volumes = _read_volumes(others, places[~is_track], find_edited_ids(tracks)[1])
    return volumes | ({ALL_VOLUMES: VolumeEdits(tracks=tracks)} if tracks else {})


def collect_edited_axes(edits: Edits) -> pd.DataFrame:
    rows = [(t, *volume.axes) for t, volume in sorted(edits.items()) if volume.axes]
    return pd.DataFrame(rows, columns=["t", *AXES])


def read_checked_labels(sheet: Sheet) -> NeuronTables:
    """Read only the checked volumes, since the others hold just a few edited neurons."""
    edits = get_volume_edits(read_edits(sheet))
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
