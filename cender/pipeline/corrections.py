"""Head axes that a person has corrected, in `cender view` or as `table.heads`."""

import logging
from dataclasses import replace
from pathlib import Path

import pandas as pd

from cender.core.errors import CenderError
from cender.core.paths import as_path
from cender.identity.settings import CommonTrackerSettings
from cender.io.grid import Grid
from cender.io.labels.formats import listed_files, numbered_json
from cender.io.labels.labelme import read_heads
from cender.io.settings import TableSettings
from cender.io.tables import NeuronTables

log = logging.getLogger(__name__)


def _files(heads: str) -> list[Path]:
    if files := numbered_json(listed_files(as_path(heads))):
        return files
    raise CenderError(f"table.heads={heads} has no 000.json or the like; give LabelMe's folder.")


def with_corrected_heads(tables: NeuronTables, grid: Grid, settings: TableSettings) -> NeuronTables:
    """Volumes without a correction keep the axes that they have."""
    if not settings.heads:
        return tables
    corrected = read_heads(_files(settings.heads), grid)
    if "t" not in tables.neurons or not corrected["t"].isin(tables.neurons["t"]).any():
        raise CenderError(
            f"No file in table.heads={settings.heads} belongs to a volume with neurons; 000.json "
            "is t=0."
        )
    if others := len(set(tables.neurons["t"]) - set(corrected["t"])):
        log.info("%d volume(s) have no head correction, and keep automatic axes.", others)
    return with_axes(tables, corrected)


def with_axes(tables: NeuronTables, corrected: pd.DataFrame) -> NeuronTables:
    if corrected.empty:
        return tables
    axes = corrected if tables.axes is None else pd.concat([tables.axes, corrected])
    axes = axes.drop_duplicates("t", keep="last").sort_values("t", ignore_index=True)
    return replace(tables, axes=axes)


def warn_if_unused(settings: TableSettings, tracker: CommonTrackerSettings) -> None:
    frame = getattr(tracker, "frame", None)
    if settings.heads and frame != "image_axes":
        log.warning(
            "table.heads does not affect ids with %s; only image_axes, as in "
            "preset=paper, uses the head's axes.",
            f"tracker.frame={frame}" if frame else f"tracker={tracker.name}",
        )
