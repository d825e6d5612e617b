"""Learning the census from a recording: match a sample of volumes, revise, refit, and again."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cender.core.progress import progress
from cender.core.types import UNKNOWN, Array
from cender.geometry.assignment import match_by_gain
from cender.identity.census import ABSENT, Census, Cloud, unit_rows
from cender.identity.matching import Match, match_volume
from cender.identity.roster import Roster
from cender.identity.shape_fitting import fit_shape

LABELLED_WEIGHT = 3.0
LONE_PRIOR = 12.0  # sightings alone that it takes to outweigh the others
POOR_FIT = 0.6  # of the median: such volumes are not learned from


def census_of_one(cloud: Cloud) -> Census:
    """Every neuron of one volume as an identity, moving as any worm's do."""
    everywhere = np.ones((1, len(cloud.ids)), bool)
    shape = fit_shape(cloud.straight[None], everywhere, np.ones(1), steps=0)
    vectors = cloud.embeddings[0]
    return Census(cloud.ids, vectors, shape, 0.0, np.zeros_like(shape.mean), vectors)


def _relabelled(census: Census, labelled: Sequence[Cloud]) -> Census:
    """Each id goes to the identity that its neurons are taken for when their ids are hidden."""
    labels = np.setdiff1d(np.concatenate([census.ids, *(c.ids for c in labelled)]), UNKNOWN)
    votes = 0.5 * (labels[:, None] == census.ids)
    for cloud in labelled:
        match = match_volume(cloud.without_ids(), census)
        voters = np.flatnonzero((match.rows != ABSENT) & (cloud.ids[match.rows] != UNKNOWN))
        chosen = np.searchsorted(labels, cloud.ids[match.rows[voters]])
        votes[chosen, voters] += match.probability[voters] * match.trust(census)
    label, identity = match_by_gain(votes - 0.3)
    ids = np.full(len(census), UNKNOWN)
    ids[identity] = labels[label]
    return replace(census, ids=ids)


def _fitted(roster: Roster, weights: Array, steps: int) -> Census:
    roster.keep(roster.seen.sum(axis=0) > 0)
    matches, seen = roster.matches, roster.seen
    positions = roster.gathered([m.positions for m in matches])
    shape = fit_shape(positions, seen, weights, steps)
    embeddings = roster.gathered([m.embeddings for m in matches])
    vectors = unit_rows(np.einsum("tm,tmd->md", weights[:, None] * seen, embeddings))

    alone, resting = roster.seen_alone()[..., None], roster.at_rest()
    offsets = ((resting - roster.places()) * alone).sum(axis=0) / (alone.sum(axis=0) + LONE_PRIOR)
    lone_vectors = unit_rows((embeddings * alone).sum(axis=0) + LONE_PRIOR * vectors)
    usual_fit = float(np.median([match.fit for match in matches]))
    return Census(roster.ids, vectors, shape, usual_fit, offsets, lone_vectors)


def well_matched(clouds: Sequence[Cloud], census: Census) -> dict[int, Match]:
    """By index, the matches that are good enough to learn from."""
    matches = [match_volume(cloud, census) for cloud in clouds]
    least = POOR_FIT * np.median([match.fit for match in matches] or 0)
    return {index: match for index, match in enumerate(matches) if match.fit >= least}


def refined(
    census: Census,
    labelled: Sequence[Cloud],
    others: Sequence[Cloud],
    sample_sizes: Sequence[int],
    discover: bool,
    rng: np.random.Generator,
) -> Census:
    """One round for each sample size. Samples are drawn anew, so that a mistake is not kept."""
    for turn, size in enumerate(progress(sample_sizes, "Learning the animal", "round")):
        last = turn == len(sample_sizes) - 1
        if labelled and not last:
            census = _relabelled(census, labelled)
        sample = [others[index] for index in rng.permutation(len(others))[:size]]
        matches = [match_volume(cloud, census) for cloud in labelled]
        roster = Roster([*matches, *well_matched(sample, census).values()], census)
        if discover and not last:
            roster.merge_doubles()
            if turn:
                roster.settle_pairs()
            roster.add_recurring()
            roster.drop_rare()
        if not roster.seen.any():
            break  # these clouds have no order to learn
        weights = np.where(np.arange(len(roster.matches)) < len(labelled), LABELLED_WEIGHT, 1.0)
        census = _fitted(roster, weights, steps=3 if last else 1)
    return census
