"""What following in the images may change, and what is a person's or must stay as it was."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cender.core.edits import Edits, Origin, get_volume_edits
from cender.core.results import Results
from cender.core.types import UNKNOWN, Array
from cender.io.tables import XYZ, NeuronTables, rows_by_volume
from cender.tracking.base import Tracker, list_taught_ids
from cender.tracking.edits import apply_edits
from cender.tracking.images.landmarks import Landmarks
from cender.tracking.images.merging import KeptRows
from cender.tracking.images.nuclei import IdTrust

MIN_LANDMARK_CONFIDENCE = 0.3


@dataclass(frozen=True)
class Scope:
    """The arrays have a value for each row of `neurons`."""

    neurons: pd.DataFrame  # the tracker's, with a new id for each clicked neuron that had none
    fixed: Array  # whether a person gave or cleared its id
    edited: Array  # whether a person put it there
    kept: Array  # whether it is an earlier result, which stays
    changeable: set[int] | None  # the ids that may be placed; None is all, and any new ones
    trust: IdTrust
    first_new_id: int | None
    edits: Edits

    @property
    def landmarks(self) -> Landmarks:
        pinned, neurons = self.fixed | self.edited, self.neurons
        sure = (neurons["id"] != UNKNOWN) & (
            pinned | (neurons["confidence"] >= MIN_LANDMARK_CONFIDENCE)
        )
        table = neurons[["t", "id", *XYZ]].assign(pinned=pinned)[sure]
        return Landmarks(table.reset_index(drop=True))

    @property
    def labelled(self) -> NeuronTables:
        """The rows with a person's ids alone."""
        return NeuronTables(self.neurons.assign(id=self.neurons["id"].where(self.fixed, UNKNOWN)))

    def may_place(self, ids: pd.Series) -> Array:
        return (
            np.full(len(ids), True) if self.changeable is None else np.isin(ids, [*self.changeable])
        )

    def choose_kept_rows(self, followed: Array, times: Array) -> KeptRows:
        """Say which rows stay, now that these ids have been followed through these volumes."""
        ids = self.neurons["id"].to_numpy()
        lost = self.trust.is_protected(ids) & ~np.isin(ids, followed) & ~self.edited
        unread = ~np.isin(self.neurons["t"], times) & np.isin(ids, followed)
        settled = self.fixed | self.kept | lost | unread
        return KeptRows(settled, self.edited, self.edits, may_move=self.changeable is None)

    def describe(self, ids: pd.Series) -> Array:
        """Say of each id where its nucleus was found."""
        given = self.fixed | self.edited
        sources = [ids.isin(self.neurons["id"][rows]) for rows in (~given, given)]
        return np.select(sources, ["volumes", "labels"], "mean")


def _find_clicks(neurons: pd.DataFrame, edits: Edits) -> Array:
    """Whether a person put each row where it is. Checking a volume puts nothing anywhere."""
    clicked, by_volume = np.zeros(len(neurons), bool), rows_by_volume(neurons)
    for t, volume in get_volume_edits(edits).items():
        spots = {
            n.position for n in volume.neurons if n.place != Origin.DETECTED or not volume.checked
        }
        rows = by_volume.get(t, np.empty(0, int))
        clicked[rows] = [tuple(spot) in spots for spot in neurons[XYZ].to_numpy()[rows].tolist()]
    return clicked


def decide_scope(
    given: NeuronTables | None, tracked: Results, edits: Edits | None, tracker: Tracker
) -> Scope:
    """Fresh ids may all change. In an input that has its ids, only edited and new ones may.

    The tracker was `given` these neurons, or with None, new detections.
    """
    assert tracked.neurons is not None
    detected = given or NeuronTables(tracked.neurons[["t", *XYZ]].assign(id=UNKNOWN))
    neurons, keeps_ids = tracked.neurons.reset_index(drop=True), tracker.settings.anchors
    applied = apply_edits(detected, edits, warn=False) if edits else None  # tracking has warned
    earlier = applied.earlier_ids if applied else detected.neurons["id"].to_numpy()
    had_id = (earlier != UNKNOWN) & keeps_ids
    is_result = (keeps_ids and "confidence" in detected.neurons) or 2 * had_id.sum() > len(had_id)
    fixed = had_id & (not is_result) | (applied.fixed if applied else False)
    edited, ids = _find_clicks(neurons, edits or {}), neurons["id"].to_numpy(np.int64, copy=True)

    unnumbered = edited & ~fixed & (ids == UNKNOWN)
    taught = list_taught_ids(tracker)
    deleted = applied.deleted_track_ids if applied else set()
    free_id = max([ids.max(initial=UNKNOWN), *taught, *deleted]) + 1
    ids[unnumbered] = free_id + np.arange(unnumbered.sum())
    chosen = set(ids[fixed | edited].tolist()) - {UNKNOWN}
    changeable, kept, fresh = None, np.zeros(len(ids), bool), set()
    if is_result:
        tracks = applied.edited_track_ids if applied else set()
        changeable = chosen | tracks | (applied.changed_ids if applied else set())
        # The tracker numbers anew any recurring detections that an earlier run left without ids.
        fresh = set(ids.tolist()) - {*earlier.tolist(), *taught, *changeable, UNKNOWN}
        changeable |= fresh
        kept = (ids != UNKNOWN) & ~np.isin(ids, [*changeable - tracks])
    is_numbering = not is_result and tracker.gives_new_ids
    counts = pd.Series(ids[ids != UNKNOWN]).value_counts()
    trust = IdTrust(
        presence=(counts / neurons["t"].nunique()).to_dict(),
        protected=chosen | taught if is_numbering else set(counts.index) - fresh,
        preferred=set() if is_result else set(ids[fixed].tolist()) - {UNKNOWN},
    )
    first_new_id = int(free_id + unnumbered.sum()) if is_numbering else None
    return Scope(
        neurons.assign(id=ids), fixed, edited, kept, changeable, trust, first_new_id, edits or {}
    )
