import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.stats import multivariate_t

from cender.tracking.shape.gaussian import (
    DEGREES_OF_FREEDOM,
    ShapeModel,
    fit_shape,
    log_density,
    squared_distances,
)


def covariances(rng, count):
    roots = rng.normal(size=(count, 3, 3))
    return roots @ roots.transpose(0, 2, 1) + np.eye(3)


@given(st.integers(2, 7), st.integers(1, 5), st.integers(0, 10**6))
def test_a_prediction_is_the_gaussian_given_the_other_seen_identities(count, rank, seed):
    rng = np.random.default_rng(seed)
    mean, positions = rng.normal(0, 9, (2, count, 3))
    shape = ShapeModel(
        mean, rng.normal(size=(count, 3, rank)), covariances(rng, count), np.ones(count)
    )
    seen = rng.random(count) < 0.7
    centres, uncertainty = shape.predict(positions, seen.astype(float))
    modes = shape.modes.reshape(-1, rank)
    joint = modes @ modes.T + block_diag(*shape.noise)
    for identity in range(count):
        own = np.repeat(np.arange(count) == identity, 3)
        rest = np.repeat(seen, 3) & ~own
        gain = joint[own][:, rest] @ np.linalg.inv(joint[rest][:, rest])
        expected = mean[identity] + gain @ (positions - mean).ravel()[rest]
        assert centres[identity] == pytest.approx(expected)
        left = joint[own][:, own] - gain @ joint[rest][:, own]
        assert uncertainty[identity] + shape.noise[identity] == pytest.approx(left)


def test_the_density_is_the_student_t():
    rng = np.random.default_rng(0)
    points, centres, spread = rng.normal(0, 4, (5, 3)), rng.normal(size=(2, 3)), covariances(rng, 2)
    expected = [
        multivariate_t(*pair, DEGREES_OF_FREEDOM).logpdf(points)
        for pair in zip(centres, spread, strict=True)
    ]
    found = log_density(squared_distances(points, centres, spread), spread)
    assert pytest.approx(np.array(expected)) == found.T


def test_fitting_learns_a_movement_that_is_not_smooth_despite_gaps():
    rng = np.random.default_rng(0)
    mean, mode = rng.normal(0, 15, (30, 3)), rng.normal(0, 2, (30, 3))
    volumes = mean + rng.normal(size=(300, 1, 1)) * mode + rng.normal(0, 0.3, (300, 30, 3))
    seen = rng.random((300, 30)) < 0.8
    shape = fit_shape(np.where(seen[..., None], volumes, 999), seen, np.ones(300), steps=4)
    assert shape.presence.mean() == pytest.approx(0.8, abs=0.02)
    centres, _ = shape.predict(mean + 2 * mode, np.ones(30))
    assert np.abs(centres - (mean + 2 * mode)).mean() < 0.06
