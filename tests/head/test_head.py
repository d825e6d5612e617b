import cv2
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
from cender.head.region import find_head
from tests.helpers import VOXEL, blobs, turned


def inside(head, positions):
    hull = head.hull.astype(np.float32)
    return np.array([cv2.pointPolygonTest(hull, (x, y), False) >= 0 for x, y, _ in positions])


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


def test_the_head_holds_the_simulated_nuclei_and_little_else(worm, config):
    for t in (0, 40, 80):
        head = find_head(worm.recording.read(t, 0), VOXEL, config.head)
        assert inside(head, worm.truth(t).positions).mean() > 0.98
        assert cv2.contourArea(head.hull.astype(np.float32)) < 0.45 * 154**2


def test_the_paper_takes_the_largest_blob_and_the_default_joins_near_ones(config, paper):
    head = [[x, 20, 1.5] for x in range(10, 40, 4)]
    centres = np.array([*head, [58, 20, 1.5], [110, 80, 1.5]])
    volume = blobs((3, 300, 400), centres)
    assert list(inside(find_head(volume, VOXEL, paper.head), centres)[-3:]) == [1, 0, 0]
    assert list(inside(find_head(volume, VOXEL, config.head), centres)[-3:]) == [1, 1, 0]


def test_a_blank_volume_has_no_head(config):
    assert find_head(np.full((4, 50, 50), 7, np.uint16), VOXEL, config.head) is None
