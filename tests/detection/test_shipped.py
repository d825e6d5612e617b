"""What both shipped networks must do with stacks as real microscopes take them."""

import numpy as np
import pytest

import cender
from cender.config import load_config
from cender.core.types import VoxelSize
from cender.detection.extents import measure_slopes
from tests.helpers import EVERYWHERE, VOXEL, blobs, shipped_detector, small_animal

GRID = np.array([[6.0 + 8 * (i // 3), 6 + 8 * (i % 3), 7.2] for i in range(12)])


@pytest.fixture(scope="module", params=["dense", "multifield"])
def detector(request):
    return shipped_detector(load_config({"detector": request.param}))


def find(detector, light, voxel=VOXEL):
    return detector.find(np.random.default_rng(0).normal(light, 10), voxel, EVERYWHERE)


def errors(found, centres):
    return np.linalg.norm(found.positions[:, None] - centres, axis=2).min(axis=0)


def test_nuclei_that_the_first_slice_cuts_are_found(detector):
    centres = GRID.copy()
    centres[::3, 2] = -0.3
    found = find(detector, blobs((9, 95, 125), centres, sigma=1.1))
    assert len(found) == 12
    assert errors(found, centres.clip(0)).max() < 0.8


def test_in_a_slow_scan_each_slice_has_its_own_box(detector):
    deep = blobs((10, 95, 135), GRID * [1, 1, 0.6], voxel=VOXEL._replace(z=0.9), sigma=1.0)
    leaning = np.stack([np.roll(plane, 2 * (z - 5), axis=1) for z, plane in enumerate(deep)])
    found = find(detector, leaning)
    assert len(found) == 12
    assert np.nanmedian(measure_slopes(found.regions, 12), 0) == pytest.approx([0.4, 0], abs=0.12)


def test_fine_steps_give_each_nucleus_a_box_in_every_slice_that_it_spans(detector):
    voxel = VoxelSize(0.3, 0.3, 0.25)
    found = find(detector, blobs((58, 95, 125), GRID, voxel=voxel, sigma=1.1), voxel)
    assert len(found) == 12
    assert errors(found, GRID).max() < 0.5
    for neuron in range(12):
        slices = np.sort(found.regions.z[found.regions.neuron == neuron]) / voxel.z
        assert np.diff(slices) == pytest.approx(1)
        assert 10 <= len(slices) <= 24


@pytest.mark.parametrize("factor", [0.7, 1.3])
def test_a_voxel_size_that_is_off_by_30_percent_finds_the_same_nuclei(detector, factor):
    voxel = VoxelSize(*(factor * np.array(VOXEL)))
    found = find(detector, blobs((10, 95, 125), GRID, sigma=1.0), voxel).transform(1 / factor)
    assert len(found) == 12
    assert errors(found, GRID).max() < 0.6


@pytest.mark.parametrize("name", ["dense", "multifield"])
def test_each_detection_has_a_score_and_the_threshold_applies_to_it(recording, name):
    def detect(threshold):
        detector = {"name": name, "threshold": threshold}
        return cender.detect(recording, reading={"volumes": 1}, detector=detector).neurons

    generous, strict = detect(0.05), detect(0.9)
    assert generous["score"].between(0.05, 1).all()
    assert strict["score"].min() >= 0.9 > generous["score"].min()
    assert len(strict) == pytest.approx((generous["score"] >= 0.9).sum(), abs=3)


def test_run_keeps_the_scores():
    neurons = cender.run(small_animal()[0], voxel_size=VOXEL).neurons
    assert neurons["score"].between(0.55, 1).all()
    assert neurons["score"].nunique() > 20
