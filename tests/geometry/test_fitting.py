import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RBFInterpolator

from cender.geometry.fitting import bending_matrix, predict_from_others


@given(st.integers(9, 25), st.integers(0, 3), st.floats(0, 5), st.integers(0, 10**6))
def test_each_prediction_is_that_of_a_spline_refitted_without_the_point(
    count, missing, smoothing, seed
):
    rng = np.random.default_rng(seed)
    points, known = rng.normal(0, 20, (count, 3)), rng.permutation(count) >= missing
    targets = np.where(known[:, None], points + rng.normal(300, 3, points.shape), np.nan)
    predicted = predict_from_others(bending_matrix(points, smoothing)[None], targets, known)[0]
    for index in range(count):
        others = known & (np.arange(count) != index)
        spline = RBFInterpolator(points[others], targets[others], None, smoothing, "linear", 1, 1)
        assert predicted[index] == pytest.approx(spline(points[[index]])[0], abs=0.01)


def test_a_single_plane_follows_an_affine_map():
    points = np.random.default_rng(0).normal(0, 20, (15, 3)) * [1, 1, 0]
    targets = points @ [[0, 1.2, 0], [-1, 0, 0], [0, 0, 1]] + [5, 6, 7]
    predicted = predict_from_others(bending_matrix(points, 1)[None], targets, np.arange(15) > 2)
    assert predicted[0] == pytest.approx(targets, abs=1e-3)
