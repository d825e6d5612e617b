"""Neurons in an NWB file: the tables that `export` writes, or the worm field's segmentations.

h5py reads them in a fraction of the time that pynwb takes to open thousands of tables.
"""

import json
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import h5py
import numpy as np
import pandas as pd

from cender.core.errors import CenderError
from cender.core.progress import progress
from cender.core.types import UNKNOWN, Array
from cender.io.axes import Z_STEP_RANGE_UM
from cender.io.grid import Grid
from cender.io.labels.common import (
    ImportedLabels,
    build_points,
    build_traces,
    check_format,
    open_hdf5,
)
from cender.io.labels.masks import masks_to_tables
from cender.io.names import read_given_names
from cender.io.settings import TableSettings
from cender.io.tables import DECIMALS, XYZ
from cender.io.units import to_text, to_um

ACTIVITY, CENDER_MODULE = "CalciumActivity", "cender"
SEGMENTATION, VOLUME = "CalciumSeriesSegmentation", "Seg_tpoint_"
CHANGE, SERIES = "SignalDFoF", "SignalCalciumImResponseSeries"
NEUROPAL = "processing/NeuroPAL/NeuroPALSegmentation/NeuroPALNeurons"
NEUROPAL_IMAGE, RECORDING = "acquisition/NeuroPALImageRaw/data", "acquisition/CalciumImageSeries"
TABLES = {"neurons": "Neurons", "regions": "Regions", "axes": "HeadAxes", "times": "Times"}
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


def _read_spacing(segmentation: h5py.Group) -> Grid:
    plane = segmentation.get("imaging_plane", segmentation.get("imaging_volume", {}))
    if (spacing := plane.get("grid_spacing")) is None:
        return Grid()
    sizes = [to_um(size, spacing.attrs.get("unit")) for size in spacing[()]]
    # Metres are NWB's default, and often stay when the numbers are µm.
    implausible = any(size and size > Z_STEP_RANGE_UM[1] for size in sizes)
    return Grid() if implausible else Grid.from_values(sizes)


def _read_names(table: h5py.Group, column: str) -> Array | None:
    """Return each row's name. WormID's column is ragged, with a letter in each element."""
    if column not in table:
        return None
    names = [to_text(name) for name in table[column][()]]
    if (index := table.get(f"{column}_index")) is not None:
        names = ["".join(names[start:end]) for start, end in pairwise([0, *index[()].tolist()])]
    return np.array(names, object)


def _name_by_id(neurons: pd.DataFrame, file: h5py.File) -> pd.DataFrame:
    """Add the names that the file lists once for all volumes, if the tables had none."""
    names = _read_names(file.get(f"processing/{ACTIVITY}/NeuronIDs", {}), "labels")
    if "name" in neurons or names is None or not 0 <= neurons["id"].max() < len(names):
        return neurons
    return neurons.assign(name=names[neurons["id"]])


def _read_volume(t: int, table: h5py.Group, tracked: bool, voxel: Array) -> pd.DataFrame:
    centres = _compute_centres(table)
    frame = build_points(t, np.arange(len(centres)) if tracked else UNKNOWN, centres * voxel)
    if (names := _read_names(table, "ID_labels")) is not None:
        frame["name"] = names
    return frame[np.isfinite(centres).all(axis=1)]


def _read_tables(
    tables: dict[int, h5py.Group], tracked: bool, grid: Grid, path: Path
) -> ImportedLabels:
    stated = _read_spacing(tables[min(tables)])
    voxel, times = (grid | stated).require_voxel(path), progress(sorted(tables), "Reading labels")
    frames = [_read_volume(t, tables[t], tracked, voxel) for t in times]
    return ImportedLabels(pd.concat(frames, ignore_index=True), grid=stated)


def _read_label_series(series: h5py.Group, tracked: bool, grid: Grid, path: Path) -> ImportedLabels:
    """Read (T, X, Y, Z) label images, in which the neuron of row i has the value i + 1."""
    data, stated = series["data"], _read_spacing(series)
    grid.require_shape(data.shape[:0:-1], path)
    masks = ((t, data[t].T) for t in progress(range(len(data)), "Reading labels"))
    to_ids = (lambda values: values - 1) if tracked else None
    tables = masks_to_tables(masks, (grid | stated).require_voxel(path), to_ids, str(path))
    return ImportedLabels(*tables, grid=stated)


def _is_neuropal_image(file: h5py.File, grid: Grid) -> bool:
    """Whether the recording that `grid` describes is the file's NeuroPAL image."""
    image = file.get(NEUROPAL_IMAGE)
    return image is not None and grid.shape == (1, *image.shape[::-1])


def _read_segmentation(file: h5py.File, path: Path, grid: Grid, timeless: bool) -> ImportedLabels:
    """Choose among the file's segmentations. The NeuroPAL image shows another posture."""
    tracked = file.get(f"processing/{ACTIVITY}/{SEGMENTATION}")
    group = tracked or file.get(f"processing/{ACTIVITY}/{SEGMENTATION}Untracked") or {}
    tables = {int(k.removeprefix(VOLUME)): group[k] for k in group if k.startswith(VOLUME)}
    for_naming, is_still = timeless and not grid.shape, not grid.shape or grid.shape[0] == 1
    has_recording = bool(group) or RECORDING in file
    if NEUROPAL in file and (
        _is_neuropal_image(file, grid)
        or (for_naming and not tables)
        or (is_still and not has_recording)
    ):
        return _read_tables({0: file[NEUROPAL]}, False, grid, path)
    if tables:
        return _read_tables(tables, bool(tracked), grid, path)
    if "data" in group:
        return _read_label_series(group, bool(tracked), grid, path)
    if len(group) == 1:
        (name,) = group
        if for_naming or (grid.shape and is_still):
            return _read_tables({0: group[name]}, bool(tracked), grid, path)
        raise CenderError(
            f"{path} has one table of neurons, {name}, which belongs to no stated volume of the "
            "recording; find the neurons with `cender run`, or give a CSV table with their t."
        )
    only_neuropal = " (those of its NeuroPAL image lie elsewhere)" if NEUROPAL in file else ""
    raise CenderError(
        f"{path} has no neurons of a recording in processing/{ACTIVITY}/{SEGMENTATION}"
        f"{only_neuropal}; give a file with a segmentation, or find them with `cender run`."
    )


def read(
    files: list[Path], grid: Grid, settings: TableSettings, timeless: bool = False
) -> ImportedLabels:
    (path,) = files
    with open_hdf5(path) as file:
        if f"processing/{CENDER_MODULE}" in file:
            return _read_export(file, path)
        labels = _read_segmentation(file, path, grid, timeless)
        neurons = _name_by_id(labels.neurons, file)
    if "name" in neurons:  # which may be "unknown" or "nan"
        neurons = neurons.assign(name=read_given_names(neurons))
    return replace(labels, neurons=neurons)
