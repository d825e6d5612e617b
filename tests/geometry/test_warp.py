import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cender.geometry.warp import WarpFitter, turn

HEAD = np.random.default_rng(0).uniform(-1, 1, (120, 3)) * [50, 10, 8]
VARIANCES = np.full(HEAD.shape, 0.2**2)
angles, lengths = st.floats(-np.pi, np.pi), st.floats(-300, 300)
curvatures = st.floats(-0.011, 0.011).filter(lambda curvature: abs(curvature) > 1e-4)


def bend(points, curvature):
    """Wrap the x axis around a circle."""
    plane = 1j * (1 - (1 - curvature * points[:, 1]) * np.exp(1j * curvature * points[:, 0]))
    return np.column_stack([plane.real / curvature, plane.imag / curvature, points[:, 2]])


@given(angles, st.tuples(lengths, lengths, lengths))
def test_a_rigid_movement_is_exact_even_far_from_the_points(angle, shift):
    rotation = np.exp(1j * angle)
    warp = WarpFitter(HEAD).fit(turn(HEAD, rotation) + shift, VARIANCES)
    assert warp(3 * HEAD) == pytest.approx(turn(3 * HEAD, rotation) + shift, abs=1e-6)


@given(curvatures, angles)
def test_the_known_points_place_the_unknown_ones_and_say_how_they_are_turned(curvature, angle):
    fitter, target = WarpFitter(HEAD), turn(bend(HEAD, curvature), np.exp(1j * angle))
    hidden = np.arange(len(HEAD)) % 4 == 0
    warp = fitter.fit(np.where(hidden[:, None], np.nan, target), VARIANCES)
    assert np.linalg.norm(warp.expected - target, axis=1)[hidden].max() < 0.5
    headings = np.exp(1j * (angle + curvature * HEAD[:, 0]))
    assert abs(np.angle(fitter.measure_headings(warp) / headings)).max() < 0.1


@given(st.integers(0, len(HEAD) - 1), curvatures)
def test_a_point_is_expected_where_a_fit_without_it_puts_it(row, curvature):
    target = bend(HEAD, curvature) + np.random.default_rng(row).normal(0, 0.3, HEAD.shape)
    expected = WarpFitter(HEAD).fit(target, VARIANCES).expected[row]
    others = np.arange(len(HEAD)) != row
    without = WarpFitter(HEAD[others]).fit(target[others], VARIANCES[others])
    assert expected == pytest.approx(without(HEAD[[row]])[0], abs=0.02)


@given(st.integers(0, 1000), curvatures)
def test_a_tenth_of_the_points_may_be_wrong(seed, curvature):
    target, rng = bend(HEAD, curvature), np.random.default_rng(seed)
    wrong = rng.choice(len(HEAD), 12, replace=False)
    given = target.copy()
    given[wrong] += turn(np.tile([6.0, 0, 0], (12, 1)), np.exp(1j * rng.uniform(0, 7, 12)))
    fitter = WarpFitter(HEAD)
    plain, robust = (
        np.linalg.norm(fit(given, VARIANCES)(HEAD) - target, axis=1)[wrong].mean()
        for fit in (fitter.fit, fitter.fit_robustly)
    )
    assert robust < 0.5 < plain
