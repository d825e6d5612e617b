import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cender.geometry.midline import HALF_TURN, bend, straighten
from tests.helpers import turned

ARC = np.linspace(-70, 70, 200)


def tube():
    x, y, z = np.meshgrid(np.linspace(-50, 50, 21), [-6, 0, 6], [-4, 4])
    return np.column_stack([x.ravel(), y.ravel(), z.ravel()])


def test_bending_at_constant_curvature_gives_a_circle():
    bent = bend(np.array([[25 * np.pi / 2, 5, 3]]), ARC, ARC / 25)
    assert bent[0] == pytest.approx([20, 25, 3], abs=0.02)


@given(st.floats(-0.015, 0.015), st.floats(0, 6.28))
def test_straightening_undoes_a_bend_at_any_heading_without_mirroring(curvature, heading):
    straight = straighten(turned(bend(tube(), ARC, curvature * ARC), heading) + 40)
    assert min(np.abs(view - tube()).max() for view in (straight, straight * HALF_TURN)) < 2.5


@pytest.mark.parametrize("points", [np.zeros((1, 3)), np.ones((20, 3)), np.eye(3)])
def test_degenerate_clouds_stay_finite(points):
    assert np.isfinite(straighten(points)).all()
