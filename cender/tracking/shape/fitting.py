"""Learning an animal's identities in rounds: match some volumes, revise the list, and refit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import softmax

from cender.core.progress import progress
from cender.core.types import UNKNOWN, Array
from cender.geometry.assignment import match_by_gain
from cender.tracking.shape.gaussian import fit_shape
from cender.tracking.shape.identities import (
    ABSENT,
    AXIS_WEIGHTS,
    EmbeddedVolume,
    IdentityModel,
    find_columns,
    normalise_rows,
)
from cender.tracking.shape.matching import VolumeMatch, match_volume

CONFIDENT_MATCH = 0.5  # probability from which a match is learned from
RECURRENCE_RADIUS = 2.5  # µm within which unmatched neurons of different volumes may be one
TOUCHING_DISTANCE = 4.0  # µm
NEIGHBOUR_DISTANCE = 5.0  # µm within which two identities compete for detections
# The share of the volumes that a new identity needs. Beside another it is higher, since a nucleus
# that is now and then detected twice must not become two.
MIN_PRESENCE_ALONE, MIN_PRESENCE_BESIDE = 0.08, 0.2
KEEP_FRACTION = 0.75  # of those shares, for an existing identity to stay
LABELLED_WEIGHT = 3.0  # of a labelled volume, where any other has 1
LONE_PRIOR_COUNT = 12.0  # sightings alone that it takes to outweigh the others
MIN_RELATIVE_FIT = 0.6  # of the median fit, for a volume to be learned from


class AssignmentTable:
    """`rows[t, j]` is identity j's neuron in match t, or ABSENT. Labelled neurons never move."""

    def __init__(self, matches: list[VolumeMatch], model: IdentityModel) -> None:
        self.matches, self.ids = matches, model.ids
        rows = [np.where(m.probability >= CONFIDENT_MATCH, m.rows, ABSENT) for m in matches]
        self.rows = np.stack(rows)
        self._resting = [_remove_posture(match, model) for match in matches]
        labels = np.unique(np.concatenate([match.ids for match in matches]))
        for label in np.setdiff1d(labels, [UNKNOWN, *self.ids]):
            self._append([find_columns(np.array([label]), m.ids)[0] for m in matches], label)

    @property
    def seen(self) -> Array:
        return self.rows != ABSENT

    def gather(self, values: list[Array]) -> Array:
        """Arrange each match's (N, ...) values as (T, M, ...); meaningless where not `seen`."""
        return np.stack([value[rows] for value, rows in zip(values, self.rows, strict=True)])

    def _append(self, rows: Array | list[int], label: int) -> None:
        self.rows, self.ids = np.column_stack([self.rows, rows]), np.append(self.ids, label)

    def rest_positions(self) -> Array:
        return self.gather(self._resting)

    def mean_positions(self) -> Array:
        totals = (self.rest_positions() * self.seen[..., None]).sum(axis=0)
        return totals / np.maximum(self.seen.sum(axis=0), 1)[:, None]

    def _min_sightings(self, gaps: Array) -> Array:
        """The sightings that an identity needs, by its distance from the nearest commoner one."""
        share = np.where(gaps < NEIGHBOUR_DISTANCE, MIN_PRESENCE_BESIDE, MIN_PRESENCE_ALONE)
        return np.maximum(share * len(self.matches), min(2, len(self.matches) - 1))

    def _find_close_pairs(self) -> list[tuple[int, int]]:
        """Pairs of a rarer identity and a commoner one nearby, nearest first."""
        points, counts = self.mean_positions(), self.seen.sum(axis=0)
        distances = cdist(points, points)
        rank = np.argsort(np.argsort(counts, kind="stable"))
        rarer = (rank[:, None] < rank) & (counts > 0)[:, None]
        pairs = np.argwhere((distances < NEIGHBOUR_DISTANCE) & rarer)
        return sorted(map(tuple, pairs), key=lambda pair: distances[pair])

    def merge_duplicates(self) -> None:
        """Merge neighbours that are hardly ever seen together, since they are one neuron."""
        for rare, common in self._find_close_pairs():
            one, other = self.seen[:, rare], self.seen[:, common]
            apart = (one & other).sum() < 0.3 * min(one.sum(), other.sum())
            if apart and (one | other).mean() > 0.6 and UNKNOWN in self.ids[[rare, common]]:
                kept, lost = (common, rare) if self.ids[rare] == UNKNOWN else (rare, common)
                self.rows[:, kept] = np.where(self.seen[:, kept], *self.rows[:, [kept, lost]].T)
                self.rows[:, lost] = ABSENT

    def assign_single_detections(self) -> None:
        """Where a pair is often detected as one neuron, give it to the nearer of the two.

        Left alone, whichever identity first got the single detections would keep them.
        """
        resting, moved = self.rest_positions() * AXIS_WEIGHTS, set[int]()
        for rare, common in self._find_close_pairs():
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
        """Make a new identity of unmatched neurons that recur at one position."""
        spare = [np.setdiff1d(np.flatnonzero(m.ids == UNKNOWN), m.rows) for m in self.matches]
        volume = np.repeat(np.arange(len(spare)), [len(rows) for rows in spare])
        points = np.vstack([rest[rows] for rest, rows in zip(self._resting, spare, strict=True)])
        row, tree, unused = np.concatenate(spare), KDTree(points), np.ones(len(points), bool)
        needed = self._min_sightings(KDTree(self.mean_positions()).query(points)[0])
        crowding = tree.query_ball_point(points, RECURRENCE_RADIUS, return_length=True)
        for seed in np.argsort(-crowding):
            if not unused[seed]:
                continue
            near = np.array(tree.query_ball_point(points[seed], RECURRENCE_RADIUS))
            near = near[unused[near]]
            if len(np.unique(volume[near])) >= needed[seed]:
                near = near[np.argsort(((points[near] - points[near].mean(axis=0)) ** 2).sum(1))]
                near = near[np.unique(volume[near], return_index=True)[1]]
                column = np.full(len(spare), ABSENT)
                column[volume[near]], unused[near] = row[near], False
                self._append(column, UNKNOWN)

    def drop_rare(self) -> None:
        counts, gaps = self.seen.sum(axis=0), np.full(len(self.ids), np.inf)
        gaps[[rare for rare, _ in self._find_close_pairs()]] = 0
        self.keep((counts >= KEEP_FRACTION * self._min_sightings(gaps)) | (self.ids != UNKNOWN))

    def seen_alone(self) -> Array:
        """(T, M) whether an identity that has a rarer neighbour was seen without the nearest."""
        points, seen = self.mean_positions() * AXIS_WEIGHTS, self.seen
        counts = seen.sum(axis=0)
        gaps = np.where(counts < counts[:, None], cdist(points, points), np.inf)
        return seen & ~seen[:, gaps.argmin(axis=1)] & (gaps.min(axis=1) < TOUCHING_DISTANCE)

    def keep(self, wanted: Array) -> None:
        self.rows, self.ids = self.rows[:, wanted], self.ids[wanted]


def _remove_posture(match: VolumeMatch, model: IdentityModel) -> Array:
    """Return a volume's positions with its posture taken out, so that volumes can be compared."""
    closeness = -cdist(match.positions, match.expected, "sqeuclidean") / (2 * 6.0**2)
    weights = softmax(closeness + np.log(model.shape.presence), axis=1)
    return match.positions - weights @ (match.expected - model.shape.mean)


def model_from_volume(volume: EmbeddedVolume) -> IdentityModel:
    """Make every neuron of one volume an identity, which moves as those of any worm do."""
    everywhere = np.ones((1, len(volume.ids)), bool)
    shape = fit_shape(volume.straight[None], everywhere, np.ones(1), steps=0)
    vectors = volume.embeddings[0]
    return IdentityModel(volume.ids, vectors, shape, 0.0, np.zeros_like(shape.mean), vectors)


def _assign_labels(model: IdentityModel, labelled: Sequence[EmbeddedVolume]) -> IdentityModel:
    """Give each id to the identity that its neurons match when their ids are hidden."""
    labels = np.setdiff1d(np.concatenate([model.ids, *(c.ids for c in labelled)]), UNKNOWN)
    votes = 0.5 * (labels[:, None] == model.ids)
    for volume in labelled:
        match = match_volume(volume.without_ids(), model)
        voters = np.flatnonzero((match.rows != ABSENT) & (volume.ids[match.rows] != UNKNOWN))
        chosen = np.searchsorted(labels, volume.ids[match.rows[voters]])
        votes[chosen, voters] += match.probability[voters] * match.reliability(model)
    label, identity = match_by_gain(votes - 0.3)
    ids = np.full(len(model), UNKNOWN)
    ids[identity] = labels[label]
    return replace(model, ids=ids)


def _fit_identities(table: AssignmentTable, weights: Array, steps: int) -> IdentityModel:
    table.keep(table.seen.sum(axis=0) > 0)
    matches, seen = table.matches, table.seen
    positions = table.gather([m.positions for m in matches])
    shape = fit_shape(positions, seen, weights, steps)
    embeddings = table.gather([m.embeddings for m in matches])
    vectors = normalise_rows(np.einsum("tm,tmd->md", weights[:, None] * seen, embeddings))

    alone, resting = table.seen_alone()[..., None], table.rest_positions()
    sums = ((resting - table.mean_positions()) * alone).sum(axis=0)
    offsets = sums / (alone.sum(axis=0) + LONE_PRIOR_COUNT)
    lone_vectors = normalise_rows((embeddings * alone).sum(axis=0) + LONE_PRIOR_COUNT * vectors)
    usual_fit = float(np.median([match.fit for match in matches]))
    return IdentityModel(table.ids, vectors, shape, usual_fit, offsets, lone_vectors)


def find_good_matches(volumes: Sequence[EmbeddedVolume], model: IdentityModel) -> list[VolumeMatch]:
    """Match the volumes, and return the matches that are good enough to learn from."""
    matches = [match_volume(volume, model) for volume in volumes]
    min_fit = MIN_RELATIVE_FIT * np.median([match.fit for match in matches] or 0)
    return [match for match in matches if match.fit >= min_fit]


def refine_identities(
    model: IdentityModel,
    labelled: Sequence[EmbeddedVolume],
    others: Sequence[EmbeddedVolume],
    sample_sizes: Sequence[int],
    discover: bool,
    rng: np.random.Generator,
) -> IdentityModel:
    """Run a round for each sample size. Samples are drawn anew, so that a mistake is not kept."""
    for index, size in enumerate(progress(sample_sizes, "Learning the animal", "round")):
        last = index == len(sample_sizes) - 1
        if labelled and not last:
            model = _assign_labels(model, labelled)
        sample = [others[drawn] for drawn in rng.permutation(len(others))[:size]]
        matches = [match_volume(volume, model) for volume in labelled]
        table = AssignmentTable([*matches, *find_good_matches(sample, model)], model)
        if discover and not last:
            table.merge_duplicates()
            if index:
                table.assign_single_detections()
            table.add_recurring()
            table.drop_rare()
        if not table.seen.any():
            break  # these volumes have no common shape to learn
        weights = np.where(np.arange(len(table.matches)) < len(labelled), LABELLED_WEIGHT, 1.0)
        model = _fit_identities(table, weights, steps=3 if last else 1)
    return model
