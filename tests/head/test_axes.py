import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cender.head.axes import (
    find_longest_chord,
    fit_axes_to_neurons,
    fit_axes_to_outline,
    to_head_axes,
)
from tests.helpers import turned


@given(st.floats(0, 6.28))
def test_the_longest_chord_of_an_ellipse_is_its_major_axis(angle):
    around = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    ellipse = turned(np.column_stack([30 * np.cos(around), 9 * np.sin(around), around]), angle)
    direction = find_longest_chord(ellipse[:, :2], np.zeros(2))
    assert abs(direction @ [np.cos(angle), np.sin(angle)]) == pytest.approx(1)


def test_anterior_and_ventral_are_the_sides_with_more_points_of_interest():
    outline = np.array([[-40.0, 0], [0, 10], [40, 0], [0, -10]])
    points = np.array([[5.0, -1], [5, -1], [5, -1], [-5, 1]])
    axes = fit_axes_to_outline(outline, points, weights=np.array([1, 1, 1, 3]))
    assert np.r_[axes.origin, axes.anterior, axes.ventral] == pytest.approx([0, 0, 1, 0, 0, -1])


@given(st.floats(0, 6.28))
def test_coordinates_in_the_neurons_axes_do_not_depend_on_heading(worm, angle):
    positions = worm.truth(0).positions
    moved = turned(positions, angle) + np.array([7, 9, 0])
    expected = to_head_axes(positions, fit_axes_to_neurons(positions))
    assert to_head_axes(moved, fit_axes_to_neurons(moved)) == pytest.approx(expected, abs=1e-6)
