"""Whatever a user hands over, as neuron tables."""

import logging
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cender.core.errors import CenderError
from cender.core.limits import MOST_NEURONS_PER_VOLUME
from cender.core.paths import PathLike, as_path
from cender.core.types import UNKNOWN, Array, Recording, Regions
from cender.detection.merging import MergeSettings, merge_regions
from cender.io import tables
from cender.io.manifests import RESULTS, read_manifest
from cender.io.tables import NeuronTables
from cender.pipeline.config import Config
from cender.pipeline.results import NEURON_FILES, Results

Table: TypeAlias = Path | pd.DataFrame
TableSource: TypeAlias = PathLike | pd.DataFrame | Results | Array

POINTS_FILES = ("neurons.csv", "labels.csv")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
ARRAY_COLUMNS = {4: ["t", *tables.XYZ], 5: ["t", "id", *tables.XYZ]}

log = logging.getLogger(__name__)


def is_table(source: Any) -> bool:
    if isinstance(source, np.ndarray | pd.DataFrame | Results):
        return not isinstance(source, np.ndarray) or source.shape[1:] in ((4,), (5,))
    return as_path(source).is_dir() or as_path(source).suffix.lower() in TABLE_SUFFIXES


def table_files(source: PathLike) -> list[Path]:
    """The files that `load_neurons` may read for this path."""
    path = as_path(source)
    inside = [path / name for name in (*NEURON_FILES, "filled.csv", "labels.csv")]
    return [file for file in (path, *inside) if file.is_file()]


def _array_as_table(array: Array) -> pd.DataFrame:
    if array.ndim != 2 or array.shape[1] not in ARRAY_COLUMNS:
        raise CenderError(
            f"An array of shape {array.shape} is no table; give rows of t,x,y,z or t,id,x,y,z."
        )
    return pd.DataFrame(array, columns=ARRAY_COLUMNS[array.shape[1]])


def load_neurons(
    source: TableSource, config: Config, recording: Recording | None = None
) -> NeuronTables:
    """A points table, a regions table, or a folder that has both."""
    if isinstance(source, np.ndarray):
        source = _array_as_table(source)
    if isinstance(source, Results):
        if source.neurons is None:
            raise CenderError("These results have no neurons; give those of detect, track or run.")
        loaded = _linked(source.neurons, source.regions, source.axes)
    elif not isinstance(source, pd.DataFrame) and as_path(source).is_dir():
        loaded = _from_folder(as_path(source))
    else:
        sheet = tables.open_table(source if isinstance(source, pd.DataFrame) else as_path(source))
        if "x0" in sheet and "x" not in sheet:
            loaded = _from_regions(tables.regions_table(sheet), config.merge)
        else:
            loaded = NeuronTables(tables.points_table(sheet))
    sizes = loaded.neurons[tables.volume_column(loaded.neurons)].value_counts()
    if len(sizes) and sizes.iloc[0] > MOST_NEURONS_PER_VOLUME:
        raise CenderError(
            f"Volume {sizes.index[0]} has {sizes.iloc[0]} neurons, and the most is "
            f"{MOST_NEURONS_PER_VOLUME}; check that the t column numbers the volumes."
        )
    return loaded


def _from_folder(folder: Path) -> NeuronTables:
    if (folder / RESULTS).is_file():
        read_manifest(folder / RESULTS)  # refuses a newer format
    file = next((folder / name for name in POINTS_FILES if (folder / name).is_file()), None)
    if file is None:
        raise CenderError(f"{folder} has no neurons.csv; give a results folder or a CSV table.")
    regions, axes = (folder / name for name in NEURON_FILES[1:])
    return _linked(file, regions if regions.is_file() else None, axes if axes.is_file() else None)


def _linked(points: Table, boxes: Table | None, head_axes: Table | None) -> NeuronTables:
    sheet = tables.open_table(points)
    neurons = tables.points_table(sheet)
    regions = None if boxes is None else tables.regions_table(tables.open_table(boxes))
    axes = None if head_axes is None else tables.axes_table(tables.open_table(head_axes))
    if regions is not None:
        if tables.has_neuron_numbers(neurons) and tables.has_neuron_numbers(regions):
            twice = neurons.duplicated([tables.volume_column(neurons), "neuron"]).to_numpy()
            sheet.refuse(twice, "neuron", "which its volume already has; give it an unused number")
        else:
            log.warning("No `neuron` column links every region to a neuron; regions are not used.")
            regions = None
    return NeuronTables(neurons, regions, axes)


def _from_regions(regions: pd.DataFrame, merge: MergeSettings) -> NeuronTables:
    """Boxes with one id are one neuron. The rest are grouped by `neuron`, or else by overlap."""
    key, ids = tables.volume_column(regions), regions["id"].to_numpy()
    if tables.has_neuron_numbers(regions):
        groups = regions["neuron"].to_numpy()
    else:
        groups = _groups_by_overlap(regions, merge)
    regions = regions.assign(neuron=np.where(ids == UNKNOWN, -1 - groups, ids))
    regions["neuron"] = regions.groupby(key)["neuron"].transform(lambda n: pd.factorize(n)[0])
    centred = regions.assign(x=(regions.x0 + regions.x1) / 2, y=(regions.y0 + regions.y1) / 2)
    neurons = centred.groupby([key, "neuron"], as_index=False, sort=False).agg(
        {"id": "first", "x": "mean", "y": "mean", "z": "mean"}
    )
    return NeuronTables(neurons[[key, "id", *tables.XYZ, "neuron"]].round(tables.DECIMALS), regions)


def _groups_by_overlap(regions: pd.DataFrame, merge: MergeSettings) -> Array:
    gaps = np.diff(np.unique(regions["z"].round(2)))
    z_step = gaps.min() if len(gaps) else 1.0
    linking = merge.model_copy(update={"min_depth": None})
    boxes, z = regions[tables.BOX].to_numpy(), regions["z"].to_numpy()
    groups = np.zeros(len(regions), int)
    for rows in tables.rows_by_volume(regions).values():
        rows = rows[regions["id"].to_numpy()[rows] == UNKNOWN]
        # The score column carries each box's row through the merging.
        merged = merge_regions(Regions(boxes[rows], z[rows], rows, rows), z_step, linking).regions
        if merged:
            groups[merged.score] = merged.neuron
    return groups


def require_inside(neurons: NeuronTables, recording: Recording) -> None:
    """Refuse a table that cannot belong to the recording, such as one in voxels."""
    frame = neurons.neurons
    if "t" not in frame:
        raise CenderError(f"The table needs a t column to say which volume of {recording.name}.")
    if len(frame) and frame["t"].max() >= len(recording):
        raise CenderError(
            f"The table has t={frame['t'].max()}, but {recording.name} has {len(recording)} "
            "volume(s), counted from 0."
        )
    positions = frame[tables.XYZ].to_numpy(float)
    outside = ((positions < -5) | (positions > recording.extent + 5)).any(axis=1)
    if outside.sum() > 0.1 * len(frame):
        span = " × ".join(f"{length:.0f}" for length in recording.extent)
        raise CenderError(
            f"{outside.sum()} of the table's {len(frame)} neurons lie outside the {span} µm of "
            f"{recording.name}; x, y and z must be µm, not voxels, and voxel_size= must be right."
        )
