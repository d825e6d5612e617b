"""The tables that a verb returns."""

from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True, kw_only=True)
class Results:
    """Each table is the CSV file of the same name (docs/files.md), or None if the verb has none."""

    neurons: pd.DataFrame | None = None
    regions: pd.DataFrame | None = None
    axes: pd.DataFrame | None = None
    filled: pd.DataFrame | None = None
    volumes: pd.DataFrame | None = None
    to_label: pd.DataFrame | None = None
    marks_used: pd.DataFrame | None = None
    traces: pd.DataFrame | None = None
    intensities: pd.DataFrame | None = None
    times: pd.DataFrame | None = None
    calibration: pd.DataFrame | None = None
    names: pd.DataFrame | None = None
    id_names: pd.DataFrame | None = None
    named_traces: pd.DataFrame | None = None
    neuropal: pd.DataFrame | None = None
    ids_from: str | None = None  # "model" or "recording", where the verb gave identities

    def tables(self) -> dict[str, Any]:
        return {name: it for name, it in vars(self).items() if isinstance(it, pd.DataFrame)}
