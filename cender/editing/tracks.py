"""Turning a user's edit of whole tracks into what the labels table keeps of it."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cender.core.edits import Neuron, TrackEdit, TrackPoint
from cender.io.tables import DECIMALS, XYZ
from cender.tracking.edits import edit_neuron_ids
from cender.tracking.track_edits import REMOVED


def choose_points(track: pd.DataFrame, id: int, edited: Collection[int]) -> list[TrackPoint]:
    """Choose the first, a middle and the last of a track's rows, by which to know it again.

    The first tells apart edits that start in different volumes. The others avoid `edited` volumes,
    where the user may have given the neuron another id.
    """
    track = track.sort_values("t")
    plain = np.flatnonzero(~track["t"].isin(edited))
    plain = plain if len(plain) else np.arange(len(track))
    rows = track.iloc[sorted({0, plain[len(plain) // 2], plain[-1]}) if len(track) else []]
    positions = (rows[XYZ].to_numpy(float).round(DECIMALS) + 0.0).tolist()
    return [TrackPoint(t, id, tuple(p)) for t, p in zip(rows["t"], positions, strict=True)]


def edit_shown_neurons(edit: TrackEdit, t: int, neurons: Sequence[Neuron]) -> list[Neuron]:
    """Return a volume's neurons after the edit. In a merge, one with the user's own id stays."""
    ranked = [replace(n, confidence=2.0) if n.has_fixed_id else n for n in neurons]
    edited = zip(neurons, edit_neuron_ids([edit], t, ranked), strict=True)
    return [replace(neuron, id=new.id) for neuron, new in edited if new.id != REMOVED]
