"""The tables that a verb returns."""

from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True, kw_only=True)
class Results:
    """The tables that a verb returns. Each is a DataFrame, or None if the verb has none.

    Each is saved as the CSV file of the same name, whose columns docs/files.md describes.
    `ids_from` says whether the ids are those of the "model", or were learned from the "recording".

    Example:
        >>> list(cender.detect("worm.tif").tables())
        ['neurons', 'regions', 'axes']
    """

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
    ids_from: str | None = None

    def tables(self) -> dict[str, Any]:
        """The tables that are not None, by name."""
        return {k: table for k, table in vars(self).items() if isinstance(table, pd.DataFrame)}
