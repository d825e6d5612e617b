"""Joining the nuclei that were followed in the images with the tracker's rows."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from cender.core.edits import SAME_NUCLEUS_UM, UNEDITED, Edits
from cender.core.types import UNKNOWN, Array, Points, Recording
from cender.detection.extents import NUCLEUS_SIZE, build_regions
from cender.geometry.assignment import match_by_gain
from cender.io.tables import BOX, DECIMALS, XYZ, NeuronTables, has_neuron_numbers, rows_by_volume
from cender.tracking.images.nuclei import AXIS_WEIGHTS, NEW_NUCLEUS

SAME_PLACE = 1.2  # µm within which a followed nucleus takes a detection's row, and its boxes
LAST_CHOICE = 1e-3  # the gain of a row that is taken only if no nearer one is free
NO_ROW = -1


@dataclass(frozen=True)
class KeptRows:
    """What following may not change. The arrays have a value for each of the tracker's rows."""

    settled: Array  # its id stays, or its lack of one
    edited: Array  # a person has put it there
    edits: Edits
    may_move: bool  # whether a detection goes to the centre that was fitted in the image


def _nearest(points: Array, others: Array) -> Array:
    return cdist(points, np.reshape(others, (-1, 3))).min(axis=1, initial=np.inf)


def _favour_own_rows(gains: Array, found: Points, rows: Points, kept: KeptRows) -> Array:
    """Let each nucleus keep its row of earlier results, unless it lies on that of another id.

    A blurred nucleus may be fitted at another depth than last time. Its track would then step to
    and fro between its old rows and new ones.
    """
    gaps = cdist(found.positions * AXIS_WEIGHTS, rows.positions * AXIS_WEIGHTS)
    own = (found.ids[:, None] == rows.ids) & (gaps < NEW_NUCLEUS) & ~kept.settled
    needless = own.any(axis=1, keepdims=True) & (rows.ids == UNKNOWN) & ~kept.edited
    return np.where(own, gains.clip(LAST_CHOICE), gains * ~needless)


def _merge_volume(
    t: int, rows: Points, kept: KeptRows, found: Points
) -> tuple[Array, Array, Array]:
    """Return which nuclei are placed, the row that each takes, and the rows that are left over."""
    volume, settled, edited = kept.edits.get(t, UNEDITED), kept.settled, kept.edited
    cleared = settled & (rows.ids == UNKNOWN)
    placed = ~np.isin(found.ids, rows.ids[settled]) & (not volume.checked)
    placed &= _nearest(found.positions, rows.positions[settled]) > SAME_PLACE
    refused = [*volume.deleted, *rows.positions[cleared]]
    distances = cdist(found.positions, rows.positions)
    reach = np.where(edited, SAME_NUCLEUS_UM, SAME_PLACE) * ~settled
    # A neuron that was moved a little is listed as deleted from where it was.
    moved = (distances < reach * edited).any(axis=1)
    placed &= (_nearest(found.positions, np.array(refused)) > SAME_NUCLEUS_UM) | moved
    gains = reach - distances
    if not kept.may_move:
        gains = _favour_own_rows(gains, found, rows, kept)
    takers, taken = match_by_gain(gains * placed[:, None])
    sources = np.full(len(found), NO_ROW)
    sources[takers] = taken
    spare = ~settled & ~edited & ~np.isin(np.arange(len(rows)), taken)
    # Beside a nucleus that stays as it was, a detection stays too, or its light would be added.
    stays = (np.append(rows.ids, UNKNOWN)[sources] == found.ids) & (not kept.may_move)
    return placed, sources, spare & (distances[placed & ~stays] < SAME_NUCLEUS_UM).any(axis=0)


def _add_rows(tables: NeuronTables, new: pd.DataFrame, recording: Recording) -> NeuronTables:
    """Add neurons, each last in its volume, and with boxes of the usual size if others have any."""
    neurons, regions = tables.neurons, tables.regions
    if has_neuron_numbers(neurons):
        linked = pd.concat([f[["t", "neuron"]] for f in (neurons, regions) if f is not None])
        highest = new["t"].map(linked.groupby("t")["neuron"].max()).fillna(-1).astype(np.int64)
        new = new.assign(neuron=highest + 1 + new.groupby("t").cumcount())
        if regions is not None:
            step, slices = recording.voxel_size.z, recording.shape[2]
            built = build_regions(new[XYZ].to_numpy(float), NUCLEUS_SIZE, step, slices)
            boxes = new[["t", "id", "neuron"]].iloc[built.neuron].assign(z=built.z, score=0.0)
            boxes[BOX] = built.boxes
            regions = pd.concat([regions, boxes.round(DECIMALS)])
            regions = regions.sort_values("t", kind="stable", ignore_index=True)
    if "score" in neurons:
        new = new.assign(score=0.0)
    if len(new):
        neurons = pd.concat([neurons, new]).sort_values("t", kind="stable", ignore_index=True)
    return NeuronTables(neurons, regions, tables.axes)


def merge_followed(
    tables: NeuronTables, followed: pd.DataFrame, kept_rows: KeptRows, recording: Recording
) -> NeuronTables:
    """Give the ids of the `followed` nuclei to rows that are not settled, or to new rows.

    A detection that gets no id is dropped if it lies on a followed nucleus, and otherwise stays.
    """
    neurons = tables.neurons.reset_index(drop=True)
    positions, ids = neurons[XYZ].to_numpy(float), neurons["id"].to_numpy(np.int64)
    found = Points(followed[XYZ].to_numpy(float), followed["id"].to_numpy(np.int64))
    placed, sources = np.zeros(len(found), bool), np.full(len(found), NO_ROW)
    dropped, by_volume = np.zeros(len(neurons), bool), rows_by_volume(neurons)
    for t, some in rows_by_volume(followed).items():
        rows = by_volume.get(t, np.empty(0, int))
        placed[some], taken, dropped[rows] = _merge_volume(
            t,
            Points(positions[rows], ids[rows]),
            replace(kept_rows, settled=kept_rows.settled[rows], edited=kept_rows.edited[rows]),
            Points(found.positions[some], found.ids[some]),
        )
        sources[some] = np.append(rows, NO_ROW)[taken]
    ids = np.where(kept_rows.settled, ids, UNKNOWN)
    confidence = np.where(kept_rows.settled, neurons["confidence"].to_numpy(float), np.nan)
    taking = sources != NO_ROW
    ids[sources[taking]] = found.ids[taking]
    confidence[sources[taking]] = followed["confidence"][taking]
    moving = taking & ~np.append(kept_rows.edited, False)[sources] & kept_rows.may_move
    neurons.loc[sources[moving], XYZ] = found.positions[moving]
    kept = NeuronTables(neurons[~dropped].reset_index(drop=True), tables.regions, tables.axes)
    kept = kept.with_identities(ids[~dropped], confidence[~dropped])
    new = followed.loc[placed & ~taking, ["t", "id", *XYZ, "confidence"]]
    return _add_rows(kept, new, recording)


def carry_axes(axes: pd.DataFrame, detected: pd.DataFrame, followed: pd.DataFrame) -> pd.DataFrame:
    """Give each volume that was only followed the head's axes of the last one that has any."""
    times = np.union1d(axes["t"], np.setdiff1d(followed["t"], detected["t"]))
    return axes.set_index("t").reindex(times, method="ffill").dropna().reset_index()


def list_gaps(followed: pd.DataFrame, neurons: pd.DataFrame, min_confidence: float) -> pd.DataFrame:
    """Return filled.csv: where each id is that its volume lacks, and why it is lacking."""
    keys = [pd.MultiIndex.from_frame(table[["t", "id"]]) for table in (followed, neurons)]
    gaps = followed[~keys[0].isin(keys[1])]
    doubts = [~gaps["in_view"], gaps["confidence"] < min_confidence]
    reasons = np.select(doubts, ["outside", "ambiguous"], "missing")
    return gaps[["t", "id", *XYZ, "spread"]].assign(reason=reasons).reset_index(drop=True)
