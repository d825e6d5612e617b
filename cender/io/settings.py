"""How to read a user's table, and what to export."""

from typing import Literal

from cender.core.settings import Settings


class TableSettings(Settings):
    units: Literal["um", "voxels"]


class NwbSettings(Settings):
    description: str | None


class ExportSettings(Settings):
    """Keys at the top of the configuration."""

    format: str
    nwb: NwbSettings
