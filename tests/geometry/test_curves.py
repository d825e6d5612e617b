import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cender.geometry.curves import Curve, arc_lengths, resample_evenly

ALONG, ACROSS = (grid.ravel() for grid in np.meshgrid(np.linspace(-20, 140, 17), [-12, 0, 7]))


def arc_of_circle(curvature, heading):
    directions = heading + curvature * np.arange(120)
    return Curve.from_points(np.cumsum(np.exp(1j * directions)) + 30 - 8j)


@given(st.floats(-0.025, 0.025), st.floats(0, 6.28))
def test_locating_undoes_placing_even_beyond_the_ends(curvature, heading):
    curve = arc_of_circle(curvature, heading).extend(50)
    places = curve.from_image(curve.to_image(ALONG, ACROSS), refinements=10)
    assert places == pytest.approx(ALONG + 1j * ACROSS, abs=1e-3)


@given(st.floats(0, 6.28))
def test_a_straight_curve_only_turns_and_shifts(heading):
    curve = arc_of_circle(0, heading).extend(50)
    expected = curve.at(0) + (ALONG + 1j * ACROSS) * np.exp(1j * heading)
    assert curve.to_image(ALONG, ACROSS) == pytest.approx(expected)


def test_even_steps_keep_the_ends():
    uneven = np.array([0, 1, 1, 6, 6 + 4j])
    even = resample_evenly(uneven, uneven, 6)
    assert even == pytest.approx([0, 2, 4, 6, 6 + 2j, 6 + 4j])
    assert arc_lengths(even) == pytest.approx([0, 2, 4, 6, 8, 10])
