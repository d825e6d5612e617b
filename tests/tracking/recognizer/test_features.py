import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cender.core.types import Points
from cender.tracking.recognizer.features import (
    density_feature,
    elliptic_density_feature,
    feature_count,
    features_in_frame,
    grid_feature,
    knn_feature,
    nearest_offsets,
    nearest_regions,
    to_body_frame,
    volume_features,
)
from tests.helpers import turned


def test_knn_lists_radii_angles_and_heights_nearest_first_and_pads():
    neurons = np.array([[0.0, 0, 0], [-10, 0, -2], [0, 5, 1]])
    expected = [-0.5, 0, 0, 0.5, 1, 0, 0.25, -0.5, 0]
    assert knn_feature(*nearest_offsets(neurons, 3), radius=20, depth=4)[0] == pytest.approx(
        expected
    )


def test_density_counts_other_neurons_points_by_territory_and_cylinder():
    counted = np.array([[0.1, 0, 0], [1, 0, 1], [-1, 7, 1], [1, 0, -3], [-99, 0, -1]])
    feature = density_feature(np.zeros((1, 3)), counted, np.arange(5), q=2, radius=10, depth=4)
    # Territories: dorsal and ventral below the neuron, then dorsal and ventral above it.
    assert feature.reshape(4, 2).tolist() == [[0, 0.25], [0, 0.25], [0, 0.25], [0.25, 0]]


def test_the_programs_shells_have_the_heads_proportions_and_part_front_from_back():
    counted = np.array([[0.0, 0, 0], [10, 1, 0], [0, 40, 0], [0, -60, 0]])
    feature = elliptic_density_feature(counted[:1], counted, np.arange(4), q=2, depth=4)
    assert (3 * feature).reshape(4, 2).tolist() == [[1, 0], [1, 1], [0, 0], [0, 0]]


def test_the_grid_peaks_at_the_node_where_the_neighbour_is():
    grid = grid_feature(np.array([[0.0, 0, 0], [10, -5, 0]]), 5)[0].reshape(5, 3, 3)
    assert np.unravel_index(grid.argmax(), grid.shape) == (4, 0, 1)
    assert grid[2, 1, 1] < 0.05


@given(st.floats(0, 6.28), st.integers(0, 10**6), st.booleans())
def test_features_ignore_heading_place_and_row_order(worm, config, paper, angle, seed, published):
    design = (paper if published else config).tracker
    positions = worm.truth(3).positions
    order = np.random.default_rng(seed).permutation(len(positions))
    expected = volume_features(Points.unidentified(positions), design)[0, order]
    views = volume_features(Points.unidentified(turned(positions, angle)[order] + 31), design)
    assert min(np.abs(view - expected).mean() for view in views) < 1e-4


def test_the_paper_counts_regions_where_there_are_some(worm, paper):
    truth = worm.truth(0)
    with_regions = volume_features(truth, paper.tracker)[0]
    centres_alone = volume_features(Points(truth.positions, truth.ids), paper.tracker)[0]
    assert with_regions.shape == centres_alone.shape == (len(truth), 3 * 25 + 4 * 20)
    assert 0 < np.abs(with_regions - centres_alone)[:, 75:].mean() < 0.01


@pytest.mark.parametrize("count", [1, 2, 9])
def test_tiny_flat_clouds_have_finite_features(config, paper, count):
    points = Points.unidentified(np.arange(count)[:, None] * np.array([3.0, 0, 0]))
    for design in (config.tracker, paper.tracker):
        features = volume_features(points, design)
        assert features.shape[1:] == (count, feature_count(design))
        assert np.isfinite(features).all()


@given(st.integers(1, 40), st.integers(1, 6), st.booleans(), st.integers(0, 10**6))
def test_the_other_headings_features_equal_those_computed_afresh(config, count, k, grids, seed):
    design = config.tracker.model_copy(update={"k": k, "grids": (5.0, 11.0) * grids})
    points = Points.unidentified(np.random.default_rng(seed).normal(0, [25, 8, 5], (count, 3)))
    afresh = [features_in_frame(points, view, design) for view in to_body_frame(points, design)]
    assert volume_features(points, design) == pytest.approx(np.stack(afresh), abs=1e-4)


def test_the_nearest_regions_are_those_of_other_neurons():
    neurons = np.array([[0.0, 0, 0], [4, 0, 0]])
    regions = np.array([[0.0, 0, -1], [0, 0, 1], [4, 0, 3], [4, 0, 0]])
    offsets, exists = nearest_regions(neurons, regions, np.array([0, 0, 1, 1]), k=3)
    assert offsets[0].tolist() == [[4, 0, 0], [4, 0, 3], [0, 0, 0]]
    assert sorted(offsets[1, :2].tolist()) == [[-4, 0, -1], [-4, 0, 1]]
    assert exists.tolist() == [[True, True, False]] * 2
