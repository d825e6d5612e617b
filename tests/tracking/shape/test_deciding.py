import numpy as np
import pytest

from cender.tracking.shape.deciding import decide_ids, estimate_drift, estimate_priors
from cender.tracking.shape.fitting import model_from_volume
from cender.tracking.shape.identities import EmbeddedVolume
from cender.tracking.shape.matching import VolumeMatch

IDS = np.arange(12)
GRID = np.indices((3, 2, 2)).reshape(3, -1).T * 9.0
ALIKE = np.full((12, 4), 0.5, "f4")  # embeddings that tell no neuron from another
MODEL = model_from_volume(EmbeddedVolume(GRID, ALIKE[None], IDS))
STEP = np.array([2.0, 0, 0])


def match_at(positions):
    """A match that expects the neurons on the grid. Any beyond the twelfth are unmatched."""
    embeddings, ids = np.resize(ALIKE, (len(positions), 4)), np.full(len(positions), -1)
    return VolumeMatch(positions, embeddings, ids, IDS, np.ones(12), GRID, np.zeros((12, 3, 3)), 5)


def choice_for_first_id(priors, drift):
    """Row 0 is where the model expects the neuron, and row 12 is a step from there."""
    match = match_at(np.vstack([GRID, GRID[0] + STEP]))
    return list(decide_ids(match, drift, MODEL, priors, IDS).ids).index(0)


def test_drift_is_found_only_in_volumes_that_are_in_order():
    rng, times = np.random.default_rng(0), np.arange(100)
    offsets = np.sin(times[:, None, None] / 8 + rng.uniform(0, 7, GRID.shape))
    matches = [match_at(GRID + offset) for offset in offsets]
    assert estimate_drift(matches, times, MODEL) == pytest.approx(offsets, abs=0.4)
    shuffled = [matches[t] for t in rng.permutation(100)]
    assert np.abs(estimate_drift(shuffled, times, MODEL)).max() < 0.25


def test_drift_or_labels_decide_between_two_detections():
    no_labels, moved = estimate_priors(MODEL, []), np.outer(IDS == 0, STEP)
    assert choice_for_first_id(no_labels, 0) == 0
    assert choice_for_first_id(no_labels, moved) == 12
    assert choice_for_first_id(estimate_priors(MODEL, [(match_at(GRID + moved), IDS)] * 5), 0) == 12
