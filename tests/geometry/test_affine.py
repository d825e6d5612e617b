import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from cender.geometry.affine import apply_affine, fit_rigid, fit_similarity

HEAD = np.random.default_rng(0).uniform([-50, -13, -10], [50, 13, 10], (70, 3))
seeds = st.integers(0, 10**6)


@given(seeds)
def test_a_similarity_is_recovered_and_is_never_a_mirror(seed):
    rng = np.random.default_rng(seed)
    points, weights = rng.normal(0, 10, (8, 3)), rng.uniform(0.1, 1, 8)
    moved = rng.uniform(0.5, 2) * Rotation.random(random_state=seed).apply(points) + 7
    np.testing.assert_allclose(
        apply_affine(fit_similarity(points, moved, weights), points), moved, 0, 1e-6
    )
    assert np.linalg.det(fit_similarity(points, moved * [1, 1, -1], weights)[:, :3]) > 0


@given(seeds, st.floats(0.6, 1.8))
def test_the_best_motion_is_found_and_never_mirrors(seed, scale):
    target = scale * Rotation.random(None, seed).apply(HEAD) + seed
    assert fit_rigid(HEAD, target, np.eye(70), 2)(HEAD) == pytest.approx(target)
    assert np.linalg.det(fit_rigid(HEAD, -target, np.eye(70)).linear) == pytest.approx(1)
