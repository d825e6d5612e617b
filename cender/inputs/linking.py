"""Joining the tables of points, regions and head axes into a recording's neurons."""

import logging

import numpy as np
import pandas as pd

from cender.core.errors import CenderError
from cender.core.methods import MergeSettings, TrackerSettings
from cender.core.paths import as_path
from cender.core.types import UNKNOWN, Array, Regions
from cender.detection.merging import merge_regions
from cender.io import tables
from cender.io.grid import Grid
from cender.io.labels.formats import list_files, select_numbered_json
from cender.io.labels.labelme import read_heads
from cender.io.settings import TableSettings
from cender.io.sheets import Sheet
from cender.io.tables import NeuronTables, replace_axes

log = logging.getLogger(__name__)


def link_tables(points: Sheet, boxes: Sheet | None, head_axes: Sheet | None) -> NeuronTables:
    neurons = tables.parse_points(points)
    regions = None if boxes is None else tables.parse_regions(boxes)
    axes = None if head_axes is None else tables.parse_axes_table(head_axes)
    if regions is not None:
        if tables.has_neuron_numbers(neurons) and tables.has_neuron_numbers(regions):
            twice = neurons.duplicated([tables.volume_column(neurons), "neuron"]).to_numpy()
            points.refuse(twice, "neuron", "which its volume already has; give it an unused number")
        else:
            log.warning("No `neuron` column links every region to a neuron; regions are not used.")
            regions = None
    return NeuronTables(neurons, regions, axes)


def neurons_from_regions(regions: pd.DataFrame, merge: MergeSettings) -> NeuronTables:
    """Make one neuron of the boxes with one id. Group the rest by `neuron`, or else by overlap."""
    key, ids = tables.volume_column(regions), regions["id"].to_numpy()
    if tables.has_neuron_numbers(regions):
        groups = regions["neuron"].to_numpy()
    else:
        groups = _group_by_overlap(regions, merge)
    regions = regions.assign(neuron=np.where(ids == UNKNOWN, -1 - groups, ids))
    regions["neuron"] = regions.groupby(key)["neuron"].transform(lambda n: pd.factorize(n)[0])
    centred = regions.assign(x=(regions.x0 + regions.x1) / 2, y=(regions.y0 + regions.y1) / 2)
    neurons = centred.groupby([key, "neuron"], as_index=False, sort=False).agg(
        {"id": "first", "x": "mean", "y": "mean", "z": "mean"}
    )
    return NeuronTables(neurons[[key, "id", *tables.XYZ, "neuron"]].round(tables.DECIMALS), regions)


def _group_by_overlap(regions: pd.DataFrame, merge: MergeSettings) -> Array:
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


def apply_head_corrections(
    tables: NeuronTables, grid: Grid, settings: TableSettings
) -> NeuronTables:
    """Take the head's axes from `table.heads`, in the volumes for which it has a file."""
    if not settings.heads:
        return tables
    if not (files := select_numbered_json(list_files(as_path(settings.heads)))):
        raise CenderError(
            f"table.heads={settings.heads} has no 000.json or the like; give LabelMe's folder."
        )
    corrected = read_heads(files, grid)
    if "t" not in tables.neurons or not corrected["t"].isin(tables.neurons["t"]).any():
        raise CenderError(
            f"No file in table.heads={settings.heads} belongs to a volume with neurons; 000.json "
            "is t=0."
        )
    if uncorrected := len(set(tables.neurons["t"]) - set(corrected["t"])):
        log.info("%d volume(s) have no head correction, and keep automatic axes.", uncorrected)
    return replace_axes(tables, corrected)


def warn_if_heads_unused(settings: TableSettings, tracker: TrackerSettings) -> None:
    if settings.heads and not tracker.uses_head_axes:
        log.warning(
            "table.heads does not affect ids with %s; only image_axes, as in "
            "preset=paper, uses the head's axes.",
            tracker.axes_setting,
        )
