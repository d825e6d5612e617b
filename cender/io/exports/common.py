"""The data that every format is written from."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import h5py
import numpy as np
import pandas as pd

from cender.core.errors import CenderError
from cender.core.limits import MAX_NEURONS_PER_VOLUME
from cender.core.types import UNKNOWN, Array, Points, Recording
from cender.io.grid import Grid
from cender.io.tables import XYZ, NeuronTables

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ExportData:
    tables: NeuronTables
    volumes: int  # T, counting those without neurons
    grid: Grid
    with_boxes: Callable[[int], Points]  # a volume's neurons, each with at least one region
    traces: pd.DataFrame | None  # indexed by t, with a column for each id
    intensities: pd.DataFrame | None
    recording: Recording | None
    uneven_times: Array | None = None  # each volume's seconds, where no one rate gives them
    filled: pd.DataFrame | None = None  # the tracker's estimates of where unseen neurons are
    behaviour: pd.DataFrame | None = None  # a row for each volume, and a column for each measure

    @property
    def seconds(self) -> Array | None:
        if self.uneven_times is None and self.grid.rate:
            return np.arange(self.volumes) / self.grid.rate
        return self.uneven_times

    def with_rate(self, rate: float, setting: str) -> Self:
        """Replace the results' own times with a rate that the user gave."""
        if self.uneven_times is not None:
            log.warning("%s= replaces the volumes' own times, which are uneven.", setting)
        return replace(self, grid=replace(self.grid, rate=rate), uneven_times=None)

    @cached_property
    def identified(self) -> pd.DataFrame:
        return self.tables.neurons[self.tables.neurons["id"] != UNKNOWN]

    @cached_property
    def ids(self) -> Array:
        """All ids in ascending order. They are the columns of the (T, ids) arrays."""
        traced = [] if self.traces is None else self.traces.columns
        return np.union1d(self.identified["id"], traced).astype(np.int64)

    @cached_property
    def names(self) -> list[str]:
        """The commonest `name` of each id, or an empty one."""
        if "name" not in self.identified:
            return [""] * len(self.ids)
        named = self.identified.assign(name=self.identified["name"].fillna("").astype(str))
        counts = named[named["name"] != ""].value_counts(["id", "name"]).reset_index()
        commonest = counts.drop_duplicates("id").set_index("id")["name"]
        return [commonest.get(id, "") for id in self.ids]

    def require_few_ids(self, format: str) -> None:
        if len(self.ids) > MAX_NEURONS_PER_VOLUME:
            raise CenderError(
                f"format={format} has a column for each id, and {len(self.ids)} are too many to "
                "be neurons; run `cender track` with tracker.anchors=false first."
            )

    def require_in_image(self, format: str) -> None:
        """Refuse a point cloud that is centred on zero, which a format in voxels cannot hold."""
        voxel = self.grid.require_voxel(f"format={format}")
        voxels = self.tables.neurons[XYZ].to_numpy(float) / voxel
        if (voxels < -1).any(axis=1).mean() > 0.1:
            raise CenderError(
                f"format={format} counts voxels from the image's corner, but many coordinates "
                "are negative; use format=nwb or matlab."
            )

    def pivot(self, table: pd.DataFrame, columns: str | list[str]) -> Array:
        """Turn a table with t and id into a (T, ids, ...) array, NaN where an id was not seen."""
        table = table[table["id"].isin(self.ids) & (table["t"] < self.volumes)]
        values = table[columns].to_numpy(float)
        dense = np.full((self.volumes, len(self.ids), *values.shape[1:]), np.nan)
        dense[table["t"], np.searchsorted(self.ids, table["id"])] = values
        return dense

    def pivot_signals(self) -> dict[str, Array]:
        """Return a (T, ids) array for the traces and for each column of the intensities."""
        signals = {}
        if self.traces is not None:
            traces = self.traces.reindex(range(self.volumes), columns=self.ids)
            signals["traces"] = traces.to_numpy()
        if self.intensities is not None:
            for column in self.intensities.columns.drop(["t", "id"]):
                signals[column] = self.pivot(self.intensities, column)
        return signals


def create_hdf5(path: Path) -> h5py.File:
    """HDF5's own lock fails on some network disks, and nobody else has a file being exported."""
    return h5py.File(path, "w", locking=False)


def to_plain_columns(table: pd.DataFrame) -> dict[str, Array]:
    """Return each column as numbers if it holds nothing else, and otherwise as text."""
    columns = {}
    for name, cells in table.items():
        if not pd.api.types.is_numeric_dtype(cells):
            text = cells.fillna("").astype(str)
            numbers = pd.to_numeric(text, errors="coerce")
            are_numbers = name != "name" and (numbers.notna() | (text == "")).all()
            if not are_numbers or text.str.match(r"0\d").any():
                columns[str(name)] = text.to_numpy(object)
                continue
            cells = numbers
        values = cells.to_numpy(float, na_value=np.nan) if cells.hasnans else cells.to_numpy()
        columns[str(name)] = values
    return columns
