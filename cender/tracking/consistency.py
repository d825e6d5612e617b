"""Doubting ids whose tracks no animal could have made, whatever the tracker and the cause.

A tracker judges each volume against a model that it learned from the same volumes. If those hold
two arrangements, the model stretches to fit both, and only the finished tracks show it.
"""

import logging
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from cender.core.types import UNKNOWN, Array
from cender.io.tables import XYZ, rows_by_volume

# The highest confidence of a doubted id. By default its sample is left out of the traces, and it is
# no landmark for following.
MAX_CONFIDENCE = 0.25
MIN_FULLNESS = 0.05  # of the table of volumes by ids; with less there are no tracks to speak of
NEIGHBOURS = 8

MIN_JUMPS = 3  # there, back, and there again; a single excursion is an outlier
MAX_STAY = 10  # volumes in one of the two places
# The least jump in µm, and as a ratio to the id's ordinary steps. The second pair is for the whole
# animal in the view.
AMONG_NEIGHBOURS, IN_VIEW = (2.5, 3.0), (30.0, 4.0)
SAME_PLACE = 2.0  # µm
MAX_MISS = 0.5  # of a jump, by which the next may fail to undo it

REFERENCES, MIN_GROUP = 32, 3  # volumes whose arrangements are compared, and that make another one
MIN_IDS, MIN_SHARED = 20, 0.25  # to compare arrangements at all, and of the links in two volumes
# Between two arrangements, in the median change of the distances between neighbours: in µm, and as
# a ratio to that between a volume and the one most like it.
MIN_GAP, MIN_GAP_RATIO = 0.9, 1.7

_PLANE = np.array([1, 1j, 0])  # takes a point to its place in the image, as a complex number

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Tracks:
    times: Array  # (T,)
    rows: Array  # (T, M) each id's row in the table, or -1
    positions: Array  # (T, M, 3) NaN where it has none
    detections: list[Array]  # (N, 3) all of each volume's neurons, with an id or without

    @classmethod
    def from_table(cls, neurons: pd.DataFrame) -> Self | None:
        named = np.flatnonzero(neurons["id"] != UNKNOWN)
        if "t" not in neurons:
            return None
        volumes, times = pd.factorize(neurons["t"].iloc[named], sort=True)
        columns, ids = pd.factorize(neurons["id"].iloc[named])
        if len(times) <= MIN_JUMPS or len(named) < MIN_FULLNESS * len(times) * len(ids):
            return None
        rows = np.full((len(times), len(ids)), -1)
        rows[volumes, columns] = named
        positions = np.vstack([neurons[XYZ].to_numpy(np.float32), np.full(3, np.nan, np.float32)])
        by_volume = rows_by_volume(neurons)
        return cls(
            times.to_numpy(), rows, positions[rows], [positions[by_volume[t]] for t in times]
        )

    def find_neighbours(self) -> Array:
        """Return (M, up to NEIGHBOURS) the nearest ids, in the fullest volume that has each."""
        seen = self.rows >= 0
        homes = (seen * seen.sum(axis=1, keepdims=True)).argmax(axis=0)
        own = self.positions[homes, np.arange(len(homes))]
        gaps = [
            cdist(place[None], self.positions[t])[0] for place, t in zip(own, homes, strict=True)
        ]
        return np.argsort(gaps, axis=1)[:, 1 : NEIGHBOURS + 1]

    def measure_links(self, first: Array, second: Array) -> Array:
        """Return (T, N) distances between ids."""
        return np.linalg.norm(self.positions[:, first] - self.positions[:, second], axis=2)


@dataclass(frozen=True)
class _LocalFrame:
    """Coordinates that move and turn with some neighbouring ids, in each of some volumes."""

    origins: Array  # (T, 3)
    turns: Array  # (T,) about z, as complex numbers

    @classmethod
    def fit(cls, neighbours: Array) -> Self:
        """Fit it to (T, N, 3) positions. It is NaN where under half of them are known."""
        known = np.isfinite(neighbours[..., 0])
        home = neighbours[known.sum(axis=1).argmax()]
        known &= np.isfinite(home[:, 0])
        counts = np.where(known.sum(axis=1) >= NEIGHBOURS / 2, known.sum(axis=1), np.nan)[:, None]
        own, usual = (np.where(known[..., None], each, 0) for each in (neighbours, home))
        centre, usual_centre = own.sum(axis=1) / counts, usual.sum(axis=1) / counts
        pairs = ((own - centre[:, None]) @ _PLANE) * (
            (usual - usual_centre[:, None]) @ _PLANE
        ).conj()
        turns = np.exp(1j * np.angle((pairs * known).sum(axis=1)))
        # The median, since the neighbour with which an id is swapped jumps too.
        shifts = np.ma.masked_invalid(neighbours - _turn(home, turns[:, None]))
        origins = np.ma.median(shifts, axis=1).filled(np.nan)
        return cls(origins, turns)

    def enter(self, positions: Array, volumes: Array | slice | int = slice(None)) -> Array:
        return _turn(positions - self.origins[volumes], self.turns[volumes].conj())


def _turn(points: Array, turns: Array) -> Array:
    plane = points @ _PLANE * turns
    return np.stack(np.broadcast_arrays(plane.real, plane.imag, points[..., 2]), axis=-1)


def _median_size(values: Array, least: float) -> Array:
    """Return each row's median absolute value, or NaN if it has fewer than `least`."""
    ordered, known = np.sort(np.abs(values), axis=1), np.isfinite(values).sum(axis=1)
    return np.where(
        known >= least, ordered[np.arange(len(values)), (known - 1).clip(0) // 2], np.nan
    )


def _lengths(steps: Array) -> Array:
    return np.linalg.norm(steps, axis=1)


def _find_jumps(places: Array, least: float, ratio: float) -> Array:
    """Return the samples after which an id goes much further than it ordinarily does."""
    lengths = _lengths(np.diff(places, axis=0))
    if (lengths > least).sum() < MIN_JUMPS:
        return np.empty(0, int)
    ordinary = min(
        np.percentile(some, 30) for some in (lengths, _lengths(places[2:] - places[:-2]))
    )
    return np.flatnonzero(lengths > max(least, ratio * ordinary))


def _find_spells(t: Array, places: Array, jumps: Array) -> Array:
    """Whether each sample is in a spell in which each of the `jumps` undoes the one before."""
    found, steps = np.zeros(len(t), bool), places[jumps + 1] - places[jumps]
    limits = MAX_MISS * _lengths(steps[:-1])
    undone = _lengths(steps[:-1] + steps[1:]) < limits
    undone |= _lengths(np.diff(places[jumps], axis=0)) < limits  # the way back went unseen
    undone &= np.diff(t[jumps]) <= MAX_STAY
    for first, last in np.flatnonzero(np.diff(undone, prepend=False, append=False)).reshape(-1, 2):
        if last - first + 1 >= MIN_JUMPS:  # the stays at both ends may be in the wrong place too
            found |= (t > t[jumps[first]] - MAX_STAY) & (t <= t[jumps[last]] + MAX_STAY)
    return found


def _find_swapping(tracks: _Tracks, column: int, near: Array) -> Array:
    """Return the volumes in which an id goes to and fro between two neurons."""
    frame = _LocalFrame.fit(tracks.positions[:, near])
    places = frame.enter(tracks.positions[:, column])
    seen = np.flatnonzero(np.isfinite(places[:, 0]))
    places = places[seen]

    def leaves_a_neuron(jump: int) -> bool:
        """If none stays behind, the nucleus itself has moved, as when the animal jerks."""
        volume, (before, after) = seen[jump + 1], places[jump : jump + 2]
        gaps = _lengths(frame.enter(tracks.detections[volume], volume) - before)
        return bool(gaps.min() < min(MAX_MISS * np.linalg.norm(after - before), SAME_PLACE))

    jumps = np.array([j for j in _find_jumps(places, *AMONG_NEIGHBOURS) if leaves_a_neuron(j)], int)
    return seen[_find_spells(tracks.times[seen], places, jumps)]


def _find_alternating(tracks: _Tracks, neighbours: Array, in_view: bool) -> Array:
    found = np.zeros(tracks.rows.shape, bool)
    for column, near in enumerate(neighbours):
        if len(near) >= NEIGHBOURS / 2:
            found[_find_swapping(tracks, column, near), column] = True
    if in_view:
        centres = np.nanmedian(tracks.positions, axis=1)
        found[_find_spells(tracks.times, centres, _find_jumps(centres, *IN_VIEW))] = True
    return found


def _find_other_arrangement(tracks: _Tracks, neighbours: Array) -> Array:
    """(T,) whether each volume is of a group that no chain of like volumes joins to the largest."""
    found = np.zeros(len(tracks.times), bool)
    common = np.flatnonzero((tracks.rows >= 0).mean(axis=0) > 0.5)
    if len(common) < MIN_IDS:
        return found
    links = np.hstack([tracks.measure_links(common, near) for near in neighbours[common, :3].T])
    chosen = np.unique(np.linspace(0, len(links) - 1, REFERENCES).round().astype(int))
    least = MIN_SHARED * links.shape[1]
    gaps = np.column_stack([_median_size(links - links[t], least) for t in chosen])
    gaps = np.nan_to_num(gaps, nan=np.inf)
    nearest = np.sort(gaps[chosen], axis=1)[:, 1]
    if not np.isfinite(nearest).any():
        return found
    alike = gaps < max(MIN_GAP, MIN_GAP_RATIO * np.median(nearest[np.isfinite(nearest)]))
    groups = connected_components(alike[chosen], directed=False)[1]
    sizes = np.bincount(groups)
    is_main, is_group = groups == sizes.argmax(), sizes[groups] >= MIN_GROUP
    return alike[:, is_group & ~is_main].any(axis=1) & ~alike[:, is_main].any(axis=1)


def doubt_inconsistent(neurons: pd.DataFrame, fixed: Array | bool, in_view: bool) -> Array:
    """Return the neurons' confidence, lowered where it is in doubt, unless the row is `fixed`.

    Positions `in_view` are an image's, where a jump of the whole animal counts too. A table's
    volumes may each have been centred and turned.
    """
    confidence = neurons["confidence"].to_numpy(float, copy=True)
    if np.all(fixed) or (tracks := _Tracks.from_table(neurons)) is None:
        return confidence
    neighbours = tracks.find_neighbours()
    apart = _find_other_arrangement(tracks, neighbours)
    if apart.any():
        log.warning(
            "In %d of the %d volumes, from t=%d on, the neurons are arranged otherwise than in the "
            "rest, as in another animal or a mirrored stack. Their ids are marked as doubtful.",
            *(apart.sum(), len(apart), tracks.times[apart][0]),
        )
    doubted = (_find_alternating(tracks, neighbours, in_view) | apart[:, None]) & (tracks.rows >= 0)
    rows = tracks.rows[doubted]
    rows = rows[~np.broadcast_to(fixed, len(neurons))[rows]]
    confidence[rows] = confidence[rows].clip(max=MAX_CONFIDENCE)
    return confidence
