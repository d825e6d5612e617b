import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cender.core.types import VoxelSize
from cender.geometry.hulls import is_in_hull
from cender.head.grouping import find_main_animal
from cender.head.search import find_search_areas
from cender.head.spots import find_spots
from tests.helpers import VOXEL, blobs, turned


def ganglion(x, y, count=40, length=40, seed=0):
    spread = np.random.default_rng(seed).uniform(-0.5, 0.5, (count, 3)) * [length, 12, 0]
    return spread + np.array([x, y, 0])


@pytest.mark.parametrize("voxel", [VOXEL, VoxelSize(0.15, 0.2, 0.25), VoxelSize(0.6, 0.6, 2)])
def test_a_spot_is_found_on_a_nucleus_and_few_on_a_stripe_or_noise(voxel):
    shape = tuple(int(side / step) for side, step in zip((8, 40, 50), voxel[::-1], strict=True))
    stripe = 300 * np.exp(-(((np.arange(shape[2]) * voxel.x - 35) / 2) ** 2))
    rng = np.random.default_rng(1)
    rows = rng.normal(0, 10, (*shape[:2], 1))
    volume = rng.normal(blobs(shape, [[12, 21, 4]], 300, voxel) + stripe + rows, 20)
    spots, _ = find_spots(volume, voxel)
    assert np.linalg.norm(spots - [12, 21], axis=1).min() < 0.4
    assert len(spots) <= 10  # the stripe is 15 times the noise, and 50 bins long


@given(st.floats(0, 6.28))
def test_a_ganglion_in_line_is_the_animals_but_one_beside_it_is_anothers(angle):
    parts = [ganglion(0, 0), ganglion(60, 4, 25, 25), ganglion(0, 35, 25), ganglion(-130, 0, 25)]
    points = turned(np.vstack(parts), angle)[:, :2]
    member = find_main_animal(points, np.ones(len(points)), gap=15)
    assert list(member) == [True] * 65 + [False] * 50


def test_two_whole_heads_nose_to_nose_are_two_animals():
    points = np.vstack([ganglion(0, 0, 170, 100), ganglion(125, 0, 160, 100)])[:, :2]
    assert find_main_animal(points, np.ones(330), gap=15).sum() == 170


def test_one_very_bright_speck_does_not_hide_the_head(config):
    head = ganglion(50, 20, 20) + np.array([0, 0, 1.5])
    volume = blobs((3, 300, 340), head, 100) + blobs((3, 300, 340), [[50, 75, 1.5]], 20000)
    hull = find_search_areas(np.random.default_rng(0).normal(volume, 3), VOXEL, config.head)[0]
    assert is_in_hull(head[:, :2], hull).all()
    assert not is_in_hull(np.array([[50, 75]]), hull).any()


@pytest.mark.parametrize("shape", [(4, 50, 50), (1, 1, 1), (2, 3, 90)])
def test_a_blank_volume_has_nowhere_to_search(config, shape):
    assert find_search_areas(np.full(shape, 7, np.uint16), VOXEL, config.head) == []
