"""Neurons in an NWB file: the tables that `export` writes, or the worm field's segmentations.

h5py reads them in a fraction of the time that pynwb takes to open thousands of tables.
"""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd

from cender.core.errors import CenderError
from cender.core.progress import progress
from cender.core.types import UNKNOWN, Array
from cender.io.axes import Z_STEP_RANGE_UM
from cender.io.grid import Grid
from cender.io.labels.common import ImportedLabels, build_points, build_traces, check_format
from cender.io.settings import TableSettings
from cender.io.tables import DECIMALS, XYZ
from cender.io.units import to_um

ACTIVITY, CENDER_MODULE = "CalciumActivity", "cender"
SEGMENTATION, VOLUME = "CalciumSeriesSegmentation", "Seg_tpoint_"
CHANGE, SERIES = "SignalDFoF", "SignalCalciumImResponseSeries"
NEUROPAL = "processing/NeuroPAL/NeuroPALSegmentation/NeuroPALNeurons"
TABLES = {"neurons": "Neurons", "regions": "Regions", "axes": "HeadAxes"}
# NWB keeps `id` and `name` for its own use.
COLUMN_NAMES = {"id": "neuron_id", "name": "neuron_name"}


def _read_column(dataset: h5py.Dataset) -> Array:
    if h5py.check_string_dtype(dataset.dtype):
        return dataset.asstr("utf-8")[()]
    return dataset[()].astype(float).round(DECIMALS) if dataset.dtype == "f4" else dataset[()]


def _read_export(file: h5py.File, path: Path) -> ImportedLabels:
    module = file[f"processing/{CENDER_MODULE}"]
    facts = json.loads(file["general/data_collection"][()])
    check_format(facts["cender_format"], path)
    headings = {stored: heading for heading, stored in COLUMN_NAMES.items()}
    tables = {}
    for table, name in TABLES.items():
        if (group := module.get(name)) is not None:
            columns = {headings.get(c, c): _read_column(group[c]) for c in group.attrs["colnames"]}
            tables[table] = pd.DataFrame(columns)
    if (traces := file.get(f"processing/{ACTIVITY}/{CHANGE}/{SERIES}/data")) is not None:
        tables["traces"] = build_traces(traces[()], file[f"processing/{ACTIVITY}/NeuronIDs/id"][()])
    grid = Grid.from_values(facts["voxel_size_um"], facts["shape_tczyx"], facts["rate"])
    return ImportedLabels(**tables, grid=grid, in_voxels=False)


def _compute_centres(table: h5py.Group) -> Array:
    """Return the (N, 3) weighted mean voxel of each row's mask, or NaN if the mask is empty."""
    count = len(table["id"])
    if "voxel_mask" in table:
        voxels = table["voxel_mask"][()]
        ends = table["voxel_mask_index"][()].astype(np.int64)
        row = np.repeat(np.arange(count), np.diff(ends, prepend=0))
        weight, where = voxels["weight"], [voxels[axis] for axis in XYZ]
    else:
        found = [(np.argwhere(mask > 0), mask[mask > 0]) for mask in table["image_mask"]]
        row = np.repeat(np.arange(count), [len(weights) for _, weights in found])
        places, weight = map(np.concatenate, zip(*found, strict=True))
        where = list(places.T)
    sums = np.column_stack([np.bincount(row, weight * axis.astype(float), count) for axis in where])
    with np.errstate(invalid="ignore"):
        return sums / np.bincount(row, weight, count)[:, None]


def _read_spacing(table: h5py.Group) -> Grid:
    spacing = table.get("imaging_plane/grid_spacing")
    if spacing is None:
        return Grid()
    sizes = [to_um(size, spacing.attrs.get("unit")) for size in spacing[()]]
    # Metres are NWB's default, and often stay when the numbers are µm.
    implausible = any(size and size > Z_STEP_RANGE_UM[1] for size in sizes)
    return Grid() if implausible else Grid.from_values(sizes)


def _read_volume(t: int, table: h5py.Group, tracked: bool, voxel: Array) -> pd.DataFrame:
    centres = _compute_centres(table)
    frame = build_points(t, np.arange(len(centres)) if tracked else UNKNOWN, centres * voxel)
    if "ID_labels" in table and "ID_labels_index" not in table:
        frame["name"] = _read_column(table["ID_labels"])
    return frame[np.isfinite(centres).all(axis=1)]


def read(files: list[Path], grid: Grid, settings: TableSettings) -> ImportedLabels:
    (path,) = files
    with h5py.File(path, "r") as file:
        if f"processing/{CENDER_MODULE}" in file:
            return _read_export(file, path)
        tracked = file.get(f"processing/{ACTIVITY}/{SEGMENTATION}")
        group = tracked or file.get(f"processing/{ACTIVITY}/{SEGMENTATION}Untracked") or {}
        tables = {int(k.removeprefix(VOLUME)): group[k] for k in group if k.startswith(VOLUME)}
        tables = tables or ({0: file[NEUROPAL]} if NEUROPAL in file else {})
        if not tables:
            raise CenderError(
                f"{path} has no neurons in processing/{ACTIVITY}/{SEGMENTATION} or {NEUROPAL}; "
                "give a file with a segmentation."
            )
        stated = _read_spacing(tables[min(tables)])
        voxel, times = (
            (grid | stated).require_voxel(path),
            progress(sorted(tables), "Reading labels"),
        )
        frames = [_read_volume(t, tables[t], bool(tracked), voxel) for t in times]
    return ImportedLabels(pd.concat(frames), grid=stated)
