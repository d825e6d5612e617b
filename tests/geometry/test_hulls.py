import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cender.geometry.hulls import grow_hull, is_in_hull
from tests.helpers import turned


@given(st.integers(0, 999))
def test_a_grown_hull_holds_its_points_and_their_margin_and_no_more(seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(0, 20, (rng.integers(1, 9), 2))
    hull, step = grow_hull(points, 5), turned(np.array([[1.0, 0, 0]]), rng.uniform(0, 7))[:, :2]
    assert is_in_hull(points + 4.8 * step, hull).all()
    assert not is_in_hull(points[[(points @ step[0]).argmax()]] + 5.1 * step, hull).any()
