"""Points, regions and axes, checked and joined into a recording's neurons."""

import logging

import numpy as np
import pandas as pd

from cender.core.types import UNKNOWN, Array, Regions
from cender.detection.merging import MergeSettings, merge_regions
from cender.io import tables
from cender.io.sheets import Sheet
from cender.io.tables import NeuronTables

log = logging.getLogger(__name__)


def linked(points: Sheet, boxes: Sheet | None, head_axes: Sheet | None) -> NeuronTables:
    neurons = tables.points_table(points)
    regions = None if boxes is None else tables.regions_table(boxes)
    axes = None if head_axes is None else tables.axes_table(head_axes)
    if regions is not None:
        if tables.has_neuron_numbers(neurons) and tables.has_neuron_numbers(regions):
            twice = neurons.duplicated([tables.volume_column(neurons), "neuron"]).to_numpy()
            points.refuse(twice, "neuron", "which its volume already has; give it an unused number")
        else:
            log.warning("No `neuron` column links every region to a neuron; regions are not used.")
            regions = None
    return NeuronTables(neurons, regions, axes)


def from_regions(regions: pd.DataFrame, merge: MergeSettings) -> NeuronTables:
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
