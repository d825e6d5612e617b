"""The tables that a command returns."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from cender.core.types import Array, VoxelSize


@dataclass(frozen=True, eq=False)
class MeanImage:
    """The reference channel, averaged over volumes that were each bent into one posture."""

    image: Array  # (Z, Y, X) float32 in the recording's units, with the head along x
    voxel_size: VoxelSize


@dataclass(frozen=True)
class Finding:
    """Something about a recording that the user should know before trusting its results."""

    check: str  # what was looked at, such as "scan direction"
    message: str  # the evidence, and what to do about it
    settings: dict[str, Any] = field(default_factory=dict)  # that cure it, by dotted key
    handled: bool = False  # whether cender has dealt with it, so that the user need not


@dataclass(frozen=True, kw_only=True)
class Results:
    """The tables that a command returns. Each is a DataFrame, or None if the verb has none.

    Each is saved as the CSV file of the same name, whose columns docs/files.md describes.
    `ids_from` says whether the ids are those of the "model", or were learned from the "recording".
    `mean` is mean.tif, with an `image` and a `voxel_size`, and `mean_neurons` has the ids in it.
    `findings` are what the check of the acquisition found, each with a `message`.

    Examples:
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
    mean_neurons: pd.DataFrame | None = None
    traces: pd.DataFrame | None = None
    intensities: pd.DataFrame | None = None
    times: pd.DataFrame | None = None
    calibration: pd.DataFrame | None = None
    names: pd.DataFrame | None = None
    id_names: pd.DataFrame | None = None
    named_traces: pd.DataFrame | None = None
    neuropal: pd.DataFrame | None = None
    handedness: pd.DataFrame | None = None
    mean: MeanImage | None = None
    ids_from: str | None = None
    findings: tuple[Finding, ...] = ()

    def tables(self) -> dict[str, Any]:
        """The tables that are not None, by name."""
        return {k: table for k, table in vars(self).items() if isinstance(table, pd.DataFrame)}
