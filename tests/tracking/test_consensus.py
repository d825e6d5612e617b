import numpy as np
import pytest

from cender.tracking.consensus import Tracks, find_consensus
from cender.tracking.quality import choose_by_posture, choose_by_quality


@pytest.fixture(scope="module")
def truth(worm):
    volumes = [worm.truth(t) for t in range(0, 120, 4)]
    always = list(set.intersection(*(set(points.ids) for points in volumes)))
    return np.stack([points.positions[np.isin(points.ids, always)] for points in volumes])


def test_missing_neurons_are_placed_within_a_nucleus_of_the_truth(truth):
    missing = np.random.default_rng(0).random(truth.shape[:2]) < 0.15
    tracks = Tracks(np.where(missing[..., None], np.nan, truth), np.where(missing, np.nan, 1))
    consensus = find_consensus(tracks, np.zeros_like(missing))
    assert np.median(np.linalg.norm(consensus.positions - truth, axis=2)[missing]) < 1.15
    assert consensus.outliers.mean() < 0.002


def test_a_swap_is_found_and_put_right_unless_the_user_made_it(truth):
    pair = truth[7, :, 0].argsort()[[30, -30]]
    positions, fixed = truth.copy(), np.zeros(truth.shape[:2], bool)
    positions[7, pair] = positions[7, pair[::-1]]
    tracks = Tracks(positions, np.ones(fixed.shape))
    consensus = find_consensus(tracks, fixed)
    assert set(np.flatnonzero(consensus.outliers[7])) == set(pair)
    assert np.linalg.norm(consensus.positions - truth, axis=2)[7, pair].max() < 0.9
    fixed[7, pair] = True
    assert not find_consensus(tracks, fixed).outliers[7, pair].any()


def test_one_volume_has_nobody_to_vote(truth):
    tracks = Tracks(truth[:1], np.ones((1, truth.shape[1])))
    assert np.isnan(find_consensus(tracks, ~tracks.seen).positions).all()


def test_suggestions_cover_each_posture_that_is_not_labelled_yet(worm):
    volumes = [worm.truth(t) for t in (0, 47, 93)] * 4
    chosen = choose_by_posture(volumes, np.arange(12), [], 3)
    assert sorted(index % 3 for index in chosen) == [0, 1, 2]
    chosen = choose_by_posture(volumes, np.arange(12), volumes[1:2], 2)
    assert sorted(index % 3 for index in chosen) == [0, 2]


def test_one_volume_stands_for_a_poor_stretch():
    quality = np.ones(100)
    quality[[40, 41, 42, 80]] = 0.2, 0.1, 0.3, 0.5
    assert choose_by_quality(quality, np.arange(100), 2) == [41, 80]
