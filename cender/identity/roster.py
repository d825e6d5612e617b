"""Which neuron is which identity in a sample of volumes, and the moves that revise the list."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import softmax

from cender.core.types import UNKNOWN, Array
from cender.identity.census import ABSENT, DEPTH_COUNTS_LESS, Census, columns_of
from cender.identity.matching import Match

SURE = 0.5
SAME_PLACE = 2.5  # µm within which unmatched neurons of different volumes may be one
TOUCHING = 4.0  # µm
NEIGHBOURS = 5.0  # µm within which two identities compete for detections
# Least share of the volumes for an identity. Beside another it is higher, since a nucleus that
# is now and then detected twice must not become two.
LEAST_SHARE_ALONE, LEAST_SHARE_BESIDE = 0.08, 0.2
KEPT_DOWN_TO = 0.75  # of those shares


class Roster:
    """`rows[t, j]` is identity j's neuron in match t, or ABSENT. Labelled neurons never move."""

    def __init__(self, matches: list[Match], census: Census) -> None:
        self.matches, self.ids = matches, census.ids
        self.rows = np.stack([np.where(m.probability >= SURE, m.rows, ABSENT) for m in matches])
        self._resting = [_at_rest(match, census) for match in matches]
        labels = np.unique(np.concatenate([match.ids for match in matches]))
        for label in np.setdiff1d(labels, [UNKNOWN, *self.ids]):
            self._append([columns_of(np.array([label]), m.ids)[0] for m in matches], label)

    @property
    def seen(self) -> Array:
        return self.rows != ABSENT

    def gathered(self, values: list[Array]) -> Array:
        """(T, M, ...) from each match's (N, ...) values; meaningless where not `seen`."""
        return np.stack([own[rows] for own, rows in zip(values, self.rows, strict=True)])

    def _append(self, rows: Array | list[int], label: int) -> None:
        self.rows, self.ids = np.column_stack([self.rows, rows]), np.append(self.ids, label)

    def at_rest(self) -> Array:
        return self.gathered(self._resting)

    def places(self) -> Array:
        totals = (self.at_rest() * self.seen[..., None]).sum(axis=0)
        return totals / np.maximum(self.seen.sum(axis=0), 1)[:, None]

    def _needed(self, gaps: Array) -> Array:
        """The sightings that an identity needs, by its distance from the nearest commoner one."""
        share = np.where(gaps < NEIGHBOURS, LEAST_SHARE_BESIDE, LEAST_SHARE_ALONE)
        return np.maximum(share * len(self.matches), min(2, len(self.matches) - 1))

    def _neighbours(self) -> list[tuple[int, int]]:
        """Pairs of a rarer identity and a commoner one nearby, nearest first."""
        places, counts = self.places(), self.seen.sum(axis=0)
        distances = cdist(places, places)
        rank = np.argsort(np.argsort(counts, kind="stable"))
        pairs = np.argwhere(
            (distances < NEIGHBOURS) & (rank[:, None] < rank) & (counts > 0)[:, None]
        )
        return sorted(map(tuple, pairs), key=lambda pair: distances[pair])

    def merge_doubles(self) -> None:
        """Neighbours that are hardly ever seen together are one neuron."""
        for rare, common in self._neighbours():
            one, other = self.seen[:, rare], self.seen[:, common]
            apart = (one & other).sum() < 0.3 * min(one.sum(), other.sum())
            if apart and (one | other).mean() > 0.6 and UNKNOWN in self.ids[[rare, common]]:
                kept, lost = (common, rare) if self.ids[rare] == UNKNOWN else (rare, common)
                self.rows[:, kept] = np.where(self.seen[:, kept], *self.rows[:, [kept, lost]].T)
                self.rows[:, lost] = ABSENT

    def settle_pairs(self) -> None:
        """Where a pair is often detected as one, that one should be the nearer of the two.

        Left alone, whichever identity first got the single detections would keep them.
        """
        resting, moved = self.at_rest() * DEPTH_COUNTS_LESS, set[int]()
        for rare, common in self._neighbours():
            if moved & {rare, common} or (self.ids[[rare, common]] != UNKNOWN).any():
                continue
            seen = self.seen
            both, single = seen[:, rare] & seen[:, common], ~seen[:, rare] & seen[:, common]
            if min(both.sum(), single.sum()) < max(5, 0.1 * len(seen)):
                continue
            pair = np.median(resting[both][:, [rare, common]], axis=0)
            gaps = np.linalg.norm(pair - np.median(resting[single, common], axis=0), axis=1)
            if gaps[0] < gaps[1]:
                volumes = np.flatnonzero(both)[:, None]
                self.rows[volumes, [rare, common]] = self.rows[volumes, [common, rare]]
                moved |= {rare, common}

    def add_recurring(self) -> None:
        """Unmatched neurons that recur in one place become an identity."""
        spare = [
            np.setdiff1d(np.flatnonzero(match.ids == UNKNOWN), match.rows) for match in self.matches
        ]
        volume = np.repeat(np.arange(len(spare)), [len(rows) for rows in spare])
        places = np.vstack([rest[rows] for rest, rows in zip(self._resting, spare, strict=True)])
        row, tree, unused = np.concatenate(spare), KDTree(places), np.ones(len(places), bool)
        needed = self._needed(KDTree(self.places()).query(places)[0])
        for seed in np.argsort(-tree.query_ball_point(places, SAME_PLACE, return_length=True)):
            if not unused[seed]:
                continue
            near = np.array(tree.query_ball_point(places[seed], SAME_PLACE))
            near = near[unused[near]]
            if len(np.unique(volume[near])) >= needed[seed]:
                near = near[np.argsort(((places[near] - places[near].mean(axis=0)) ** 2).sum(1))]
                near = near[np.unique(volume[near], return_index=True)[1]]
                column = np.full(len(spare), ABSENT)
                column[volume[near]], unused[near] = row[near], False
                self._append(column, UNKNOWN)

    def drop_rare(self) -> None:
        counts, gaps = self.seen.sum(axis=0), np.full(len(self.ids), np.inf)
        gaps[[rare for rare, _ in self._neighbours()]] = 0
        self.keep((counts >= KEPT_DOWN_TO * self._needed(gaps)) | (self.ids != UNKNOWN))

    def seen_alone(self) -> Array:
        """(T, M) whether an identity that has a rarer neighbour was seen without the nearest."""
        places, seen = self.places() * DEPTH_COUNTS_LESS, self.seen
        counts = seen.sum(axis=0)
        gaps = np.where(counts < counts[:, None], cdist(places, places), np.inf)
        return seen & ~seen[:, gaps.argmin(axis=1)] & (gaps.min(axis=1) < TOUCHING)

    def keep(self, wanted: Array) -> None:
        self.rows, self.ids = self.rows[:, wanted], self.ids[wanted]


def _at_rest(match: Match, census: Census) -> Array:
    """A volume's neurons with its posture taken out, so that volumes can be compared."""
    closeness = -cdist(match.positions, match.expected, "sqeuclidean") / (2 * 6.0**2)
    weights = softmax(closeness + np.log(census.shape.presence), axis=1)
    return match.positions - weights @ (match.expected - census.shape.mean)
