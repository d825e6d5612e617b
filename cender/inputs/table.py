"""Loading neurons from a path, a data frame, an array or earlier results."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cender.config import Config
from cender.core.errors import CenderError
from cender.core.paths import PathLike, as_path
from cender.core.results import Results
from cender.core.types import Array, Recording
from cender.inputs.checks import check_inside, check_scale
from cender.inputs.linking import apply_head_corrections, link_tables, neurons_from_regions
from cender.inputs.recording import is_recording
from cender.io import tables
from cender.io.edits import has_edits, read_checked_labels
from cender.io.grid import Grid
from cender.io.labels.common import ImportedLabels
from cender.io.labels.dialects import standardize_sheet
from cender.io.labels.formats import (
    find_companions,
    find_main_files,
    is_exported_label_image,
    read_labels,
)
from cender.io.manifests import RESULTS, read_manifest
from cender.io.sheets import Sheet
from cender.io.tables import NeuronTables
from cender.store.results import MARKS_USED, NEURON_FILES

TableSource: TypeAlias = PathLike | pd.DataFrame | Results | Array

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".json", ".npy", ".xml", ".zip", ".roi")
ARRAY_COLUMNS = {4: ["t", *tables.XYZ], 5: ["t", "id", *tables.XYZ]}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class LoadedTable:
    tables: NeuronTables
    grid: Grid  # what the input, or the results.yaml beside it, says of its recording
    traces: pd.DataFrame | None = None  # if the file that holds the neurons has them too
    in_voxels: bool = False
    added: tuple[str, ...] = ()  # those of t and id that the user's table did not have
    times: pd.DataFrame | None = None  # if the input states each volume's time


def is_table(source: Any) -> bool:
    if isinstance(source, np.ndarray | pd.DataFrame | Results):
        return not isinstance(source, np.ndarray) or source.shape[1:] in ((4,), (5,))
    path = as_path(source)
    files = find_main_files(path)
    if not files and not path.exists():
        return path.suffix.lower() in TABLE_SUFFIXES
    # What cender wrote stays a table, though it is a label image or has an export's data.h5.
    is_ours = any(f.name == NEURON_FILES[0] or is_exported_label_image(f) for f in files[:1])
    return is_ours or not is_recording(path)


def table_files(source: PathLike) -> list[Path]:
    """Return the files that `load_neurons` may read for this path."""
    path = as_path(source)
    files = find_main_files(path)
    if path.is_dir() and files and files[0].suffix == ".csv":
        inside = [path / name for name in (*NEURON_FILES, "filled.csv", "labels.csv", MARKS_USED)]
        return [file for file in inside if file.is_file()]
    return files + find_companions(files[0]) if files else []


def _array_to_table(array: Array) -> pd.DataFrame:
    if array.ndim != 2 or array.shape[1] not in ARRAY_COLUMNS:
        raise CenderError(
            f"An array of shape {array.shape} is no table; give rows of t,x,y,z or t,id,x,y,z."
        )
    return pd.DataFrame(array, columns=ARRAY_COLUMNS[array.shape[1]])


def _recorded_grid(file: Path) -> Grid | None:
    """Return what results.yaml says of the recording, or None unless it lists this file."""
    if not file.with_name(RESULTS).is_file():
        return None
    manifest = read_manifest(file.with_name(RESULTS))  # refuses a newer format
    added = manifest.get("added", {})
    for entry in (manifest, *added.values()):
        if file.name in entry.get("files", {}):
            facts = entry.get("recording") or added.get("extract", {}).get("recording", {})
            return Grid.from_values(*(facts.get(key) for key in ("voxel_size", "shape", "rate")))
    return None


def _parse_sheet(sheet: Sheet, config: Config) -> NeuronTables:
    if has_edits(sheet):
        return read_checked_labels(sheet)
    if "x0" in sheet and "x" not in sheet:
        return neurons_from_regions(tables.parse_regions(sheet), config.merge)
    return NeuronTables(tables.parse_points(sheet))


def _missing_columns(sheet: Sheet) -> tuple[str, ...]:
    present = {"t": sheet.has_t, "id": "id" in sheet}
    return tuple(column for column in present if not present[column])


def _parse_labels(labels: ImportedLabels, name: str, config: Config) -> NeuronTables:
    def to_sheet(frame: pd.DataFrame) -> Sheet:
        # Conversions leave long tails of digits.
        cells = frame.round(dict.fromkeys([*tables.XYZ, *tables.BOX], 6))
        return Sheet(name, cells.set_axis(frame["t"].to_numpy(np.int64)), index_name="volume")

    parts = (labels.neurons, labels.regions, labels.axes)
    points, boxes, axes = (None if frame is None else to_sheet(frame) for frame in parts)
    if points:
        return link_tables(points, boxes, axes)
    return _parse_sheet(to_sheet(labels.regions), config)


def _load_path(path: Path, config: Config, grid: Grid, timeless: bool) -> LoadedTable:
    files = find_main_files(path)
    if not files and path.is_dir():
        raise CenderError(
            f"{path} has no neurons.csv, nor labels in a format of docs/labels.md; give a results "
            "folder, or the table's own file."
        )
    if not files:
        raise CenderError(f"{path} is not a file that exists, and matches none; check the path.")
    recorded = _recorded_grid(files[0])
    stated = recorded or Grid()
    if labels := read_labels(files, grid | Grid(stated.voxel_size), config.table, timeless):
        reading = config.reading
        if labels.counts_planes and (reading.drop_first or reading.drop_last or reading.slips):
            raise CenderError(
                f"{path} numbers the planes of the whole stack, which reading.drop_first, "
                "drop_last and slips change; save the marks as CSV with Fiji's Measure."
            )
        restacked = reading.drop_first or reading.reversed != "none"
        if restacked and labels.in_voxels and not recorded:
            log.warning(
                "The slices in %s are taken as they are after reading.drop_first and "
                "reading.reversed, not as the recording stores them.",
                path,
            )
        neurons = _parse_labels(labels, str(path), config)
        stated |= labels.grid
        return LoadedTable(neurons, stated, labels.traces, labels.in_voxels, times=labels.times)
    if recorded and config.table.units not in (None, "um"):
        log.info("%s is cender's own, so it is read as µm whatever table.units says.", files[0])

    def open_sheet(file: Path) -> Sheet:
        opened = tables.open_table(file)
        if recorded:
            return opened.as_one_volume() if timeless else opened
        return standardize_sheet(opened, grid, config.table, timeless)

    points = open_sheet(files[0])
    if not path.is_dir() or has_edits(points):
        return LoadedTable(_parse_sheet(points, config), stated, added=_missing_columns(points))
    regions, axes = (path / name for name in NEURON_FILES[1:])
    boxes = open_sheet(regions) if regions.is_file() else None
    head_axes = tables.open_table(axes) if axes.is_file() else None
    return LoadedTable(link_tables(points, boxes, head_axes), stated)


def load_table(
    source: TableSource, config: Config, grid: Grid, timeless: bool = False
) -> LoadedTable:
    """Load neurons in µm. `grid` is what is known of their recording; voxel_size= adds to it.

    A `timeless` table needs no t: it is then one volume.
    """
    grid, name = grid | Grid.from_values(config.voxel_size), "the table"
    if isinstance(source, np.ndarray):
        source = _array_to_table(source)
    if isinstance(source, Results):
        if source.neurons is None:
            raise CenderError("These results have no neurons; give those of detect, track or run.")
        optional = (source.regions, source.axes)
        boxes, axes = (None if frame is None else tables.open_table(frame) for frame in optional)
        linked = link_tables(tables.open_table(source.neurons), boxes, axes)
        loaded = LoadedTable(linked, Grid(), source.traces, times=source.times)
    elif isinstance(source, pd.DataFrame):
        sheet = standardize_sheet(tables.open_table(source), grid, config.table, timeless)
        loaded = LoadedTable(_parse_sheet(sheet, config), Grid(), added=_missing_columns(sheet))
    else:
        loaded, name = _load_path(as_path(source), config, grid, timeless), str(source)
    grid |= loaded.grid
    check_scale(loaded.tables.neurons, grid, name)
    return replace(loaded, tables=apply_head_corrections(loaded.tables, grid, config.table))


def load_neurons(
    source: TableSource, config: Config, recording: Recording | None = None
) -> NeuronTables:
    """Load a points table, a regions table, a folder with both, or another program's labels."""
    grid = Grid() if recording is None else Grid.from_recording(recording)
    return load_table(source, config, grid).tables


def load_for_recording(
    recording: Recording, source: TableSource, config: Config, timeless: bool = False
) -> LoadedTable:
    """Load neurons, and refuse them unless they can have been found in this recording."""
    loaded = load_table(source, config, Grid.from_recording(recording), timeless)
    if loaded.grid.shape not in (None, recording.shape):
        raise CenderError(
            f"These neurons were found in a recording of shape {loaded.grid.shape}, but "
            f"{recording.name} has {recording.shape}; give the recording that they belong to."
        )
    require_inside(loaded.tables, recording)
    return loaded


def require_inside(neurons: NeuronTables, recording: Recording) -> None:
    """Refuse a table that cannot belong to the recording, such as one in voxels."""
    check_inside(neurons.neurons, Grid.from_recording(recording), recording.name)
