"""The results as one sample for each volume and identity, and their coverage and confidence."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from cender.core.results import Results
from cender.core.types import UNKNOWN, Array


def _nanmean(values: Array, axis: int) -> Array:
    """Average like np.nanmean, but without a warning where all values are NaN."""
    counts = (~np.isnan(values)).sum(axis)
    return np.nansum(values, axis, dtype=float) / np.where(counts, counts, np.nan)


def _pivot(table: pd.DataFrame | None, column: str, volumes: int, ids: Array) -> Array:
    """Return a column as a (T, N) array, with NaN where the table lacks the row or column."""
    values = np.full((volumes, len(ids)), np.nan, np.float32)
    if table is not None and column in table:
        t, index = table["t"].to_numpy(np.int64), pd.Index(ids).get_indexer(table["id"])
        values[t[index >= 0], index[index >= 0]] = table[column].to_numpy(float)[index >= 0]
    return values


def _pivot_positions(table: pd.DataFrame | None, volumes: int, ids: Array) -> Array:
    return _pivot(table, "x", volumes, ids) + 1j * _pivot(table, "y", volumes, ids)


def _pivot_flags(table: pd.DataFrame | None, volumes: int, ids: Array) -> tuple[Array, list[str]]:
    if table is None or "flag" not in table:
        return np.zeros((volumes, len(ids)), np.uint8), []
    flags = table["flag"].astype(object)
    codes, names = pd.factorize(flags.where(flags != ""), sort=True)
    numbers = _pivot(table[["t", "id"]].assign(flag=codes + 1), "flag", volumes, ids)
    return np.nan_to_num(numbers).astype(np.uint8), [*map(str, names)]


@dataclass(frozen=True)
class Samples:
    """The results as (T, N) arrays. Positions are x + iy in µm, so that rotating is a product."""

    ids: Array  # (N,)
    activity: Array  # NaN where the trace is empty
    positions: Array  # NaN where the identity was not found
    estimates: Array  # the positions in filled.csv
    confidence: Array
    filled: Array  # whether the sample was measured at an estimate
    flags: Array  # why the sample was left out, as 1 + an index into `flag_names`; else 0
    flag_names: list[str]

    @classmethod
    def from_results(cls, results: Results, volumes: int) -> Self:
        tables = results.tables()
        neurons, traces = tables["neurons"], tables["traces"].set_index("t").rename(columns=int)
        ids = np.setdiff1d(np.r_[neurons["id"].unique(), traces.columns].astype(np.int64), UNKNOWN)
        activity = traces.reindex(index=range(volumes), columns=ids).to_numpy(float)
        return cls(
            ids,
            np.where(np.isfinite(activity), activity, np.nan),
            _pivot_positions(neurons, volumes, ids),
            _pivot_positions(results.filled, volumes, ids),
            _pivot(neurons, "confidence", volumes, ids),
            _pivot(results.intensities, "filled", volumes, ids) == 1,
            *_pivot_flags(results.intensities, volumes, ids),
        )

    @property
    def found(self) -> Array:
        return ~np.isnan(self.positions)

    def _average(self, axis: int) -> dict[str, Array]:
        return {
            "found": _nanmean(self.found, axis),
            "traced": _nanmean(~np.isnan(self.activity), axis),
            "confidence": _nanmean(self.confidence, axis),
        }

    def summarise_neurons(self) -> pd.DataFrame:
        counts = {"filled": self.filled.sum(axis=0), "flagged": (self.flags > 0).sum(axis=0)}
        return pd.DataFrame(self._average(0) | counts, self.ids)

    def summarise_volumes(self, results: Results) -> pd.DataFrame:
        """Summarise each volume. Without volumes.csv, `quality` is the share of ids found."""
        table = pd.DataFrame(self._average(1))
        counts = results.tables()["neurons"]["t"].value_counts()
        volumes = results.volumes
        quality = table["found"] if volumes is None else volumes.set_index("t")["quality"]
        return table.assign(neurons=counts, quality=quality).fillna({"neurons": 0, "quality": 0})
