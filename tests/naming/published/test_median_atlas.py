import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from cender.core.errors import CenderError
from cender.geometry.midline import roll
from cender.naming.published.median_atlas import MedianAtlas, build_median_atlas, merge_finer_atlas

NAMES = np.array([f"N{number:02}" for number in range(40)])
BODY = np.random.default_rng(0).uniform([0, -15, -10], [800, 15, 10], (40, 3))


def test_medians_and_spread_ignore_the_side_a_worm_lay_on_and_a_wrong_label():
    rng = np.random.default_rng(1)
    worms = [roll(rng.normal(BODY, [3, 1, 1]), np.pi * (index % 2)) for index in range(60)]
    worms[5][7, 0] += 300
    atlas = build_median_atlas([(NAMES[::-1], worm[::-1]) for worm in worms])
    assert list(atlas.names) == list(NAMES)
    assert atlas.positions == pytest.approx(BODY, abs=1.6)
    assert atlas.spread.mean(axis=0) == pytest.approx([3, 1, 1], rel=0.1)
    assert atlas.spread[7, 0] < 3


def test_unnamed_neurons_are_left_out_and_one_sighting_has_no_spread():
    atlas = build_median_atlas([(NAMES[:30], BODY[:30]), ([*NAMES[20:38], "", ""], BODY[20:])])
    assert list(atlas.counts) == [1] * 20 + [2] * 10 + [1] * 8
    assert atlas.positions == pytest.approx(BODY[:38])
    assert np.array_equal(np.isnan(atlas.spread).all(axis=1), atlas.counts == 1)


@pytest.mark.slow
@given(st.integers(0, 999))
def test_unaligned_worms_give_the_same_shape(seed):
    worms = [(NAMES, turn.apply(BODY) + seed) for turn in Rotation.random(3, seed)]
    assert pdist(build_median_atlas(worms, straight=False).positions) == pytest.approx(pdist(BODY))


def test_a_finer_atlas_replaces_its_neurons_and_adds_its_own():
    coarse = MedianAtlas(NAMES[1:], BODY[1:], np.full((39, 3), 9.0), np.full(39, 7))
    spread = np.tile([1.0, 2, 3], (25, 1))
    finer = MedianAtlas(NAMES[:25], BODY[:25, [1, 2, 0]] + 50, spread, np.full(25, 10))
    atlas = merge_finer_atlas(coarse, finer)
    assert list(atlas.names) == list(NAMES)
    assert atlas.positions == pytest.approx(BODY)
    assert atlas.spread == pytest.approx(np.array([[3, 1, 2]] * 25 + [[9] * 3] * 15))
    assert list(atlas.counts) == [10] * 25 + [7] * 15
    with pytest.raises(CenderError, match="mirror"):
        merge_finer_atlas(coarse, finer._replace(positions=-finer.positions))


@pytest.mark.parametrize(
    ("worm", "message"),
    [
        ((NAMES, BODY * [1, 1, -1]), "Worm 2 is a mirror"),
        ((NAMES, BODY * [-1, -1, 1]), "Worm 2 points the other way"),
        ((["A", "B", "C", "N00"], BODY[:4]), "shares 1 names"),
        (([*NAMES[:39], "N00"], BODY), "N00 more than once"),
        ((NAMES[:5], BODY), "one name for each"),
        (([np.nan] * 40, BODY), "one name for each"),
    ],
)
def test_a_worm_that_would_spoil_the_atlas_is_refused(worm, message):
    with pytest.raises(CenderError, match=message):
        build_median_atlas([(NAMES, BODY), worm])
