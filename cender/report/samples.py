"""The results as one sample for each volume and identity, and their coverage and confidence."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from cender.core.results import Results
from cender.core.types import UNKNOWN, Array


def _nanmean(values: Array, axis: int) -> Array:
    """Of what is not NaN; NaN, without a warning, where there is nothing."""
    counts = (~np.isnan(values)).sum(axis)
    return np.nansum(values, axis, dtype=float) / np.where(counts, counts, np.nan)


def _pivot(table: pd.DataFrame | None, column: str, volumes: int, ids: Array) -> Array:
    """(T, N) from a table of t and id; NaN where it has no such row or column."""
    values = np.full((volumes, len(ids)), np.nan, np.float32)
    if table is not None and column in table:
        t, index = table["t"].to_numpy(np.int64), pd.Index(ids).get_indexer(table["id"])
        values[t[index >= 0], index[index >= 0]] = table[column].to_numpy(float)[index >= 0]
    return values


def _pivot_positions(table: pd.DataFrame | None, volumes: int, ids: Array) -> Array:
    return _pivot(table, "x", volumes, ids) + 1j * _pivot(table, "y", volumes, ids)


def _pivot_flags(
    intensities: pd.DataFrame | None, volumes: int, ids: Array
) -> tuple[Array, list[str]]:
    if intensities is None or "flag" not in intensities:
        return np.zeros((volumes, len(ids)), np.uint8), []
    flags = intensities["flag"].astype(object)
    codes, names = pd.factorize(flags.where(flags != ""), sort=True)
    numbers = _pivot(intensities[["t", "id"]].assign(flag=codes + 1), "flag", volumes, ids)
    return np.nan_to_num(numbers).astype(np.uint8), [*map(str, names)]


@dataclass(frozen=True)
class Samples:
    """Arrays are (T, N). Positions are x + iy in µm, which makes turning them a product."""

    ids: Array  # (N,)
    activity: Array  # NaN where the trace is empty
    positions: Array  # NaN where the identity was not found
    estimates: Array  # where filled.csv places it then
    confidence: Array
    filled: Array  # whether the sample was measured at an estimate
    flags: Array  # 0, or from 1 the place in `flag_names` of why the sample was left out
    flag_names: list[str]

    @classmethod
    def of(cls, results: Results, volumes: int) -> Self:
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

    def _shares(self, axis: int) -> dict[str, Array]:
        return {
            "found": _nanmean(self.found, axis),
            "traced": _nanmean(~np.isnan(self.activity), axis),
            "confidence": _nanmean(self.confidence, axis),
        }

    def by_neuron(self) -> pd.DataFrame:
        counts = {"filled": self.filled.sum(axis=0), "flagged": (self.flags > 0).sum(axis=0)}
        return pd.DataFrame(self._shares(0) | counts, self.ids)

    def by_volume(self, results: Results) -> pd.DataFrame:
        """`quality` is that of volumes.csv; without it, the share of the identities found."""
        table = pd.DataFrame(self._shares(1))
        counts = results.tables()["neurons"]["t"].value_counts()
        quality = (
            table["found"] if results.volumes is None else results.volumes.set_index("t")["quality"]
        )
        return table.assign(neurons=counts, quality=quality).fillna({"neurons": 0, "quality": 0})
