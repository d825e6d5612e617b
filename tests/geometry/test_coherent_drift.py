import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from cender.geometry.coherent_drift import fit_rigid_drift, register_by_drift

HEAD = np.random.default_rng(0).uniform([-50, -13, -10], [50, 13, 10], (70, 3))


def test_rigid_drift_finds_a_turn_and_a_scale_among_clutter():
    target = 1.2 * Rotation.from_rotvec([0.2, 0.1, 0.2]).apply(HEAD / 30) + 0.1
    points = np.vstack([target, np.random.default_rng(7).normal(size=(15, 3))])
    assert fit_rigid_drift(HEAD / 30, points, 2, 0.1, 0.1).moved == pytest.approx(target, abs=1e-3)


def test_coherent_drift_follows_a_smooth_bend():
    template = np.random.default_rng(0).normal(0, [25, 8, 5], (80, 3))
    bent = template + np.outer(template[:, 0] ** 2 / 400, [0, 1, 0]) + 40
    assert register_by_drift(template, bent[::-1]) == pytest.approx(bent, abs=0.3)
