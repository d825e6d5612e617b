import numpy as np
import pytest

from cender.benchmarks.nucleus_shapes import measure_shapes
from cender.config import load_config
from cender.core.types import VoxelSize
from cender.simulation.randomization import sample_volume
from cender.simulation.worm import SimulatedWorm
from cender.traces.intensities import is_on_peak
from tests.helpers import blobs


def measure(**changes):
    sparse = {"nuclei": [70, 70], "granules": 0, "brightness": 4000, "shape": [18, 240, 480]}
    settings = load_config({"simulation": sparse | {"heading": 0} | changes}).simulation
    recording = SimulatedWorm(settings, 1, 0).recording
    return measure_shapes(recording.read(0, 0), recording.voxel_size)


@pytest.fixture(scope="module")
def plain():
    return measure()


def test_a_gaussian_has_its_known_shape():
    voxel = VoxelSize(0.2, 0.2, 0.5)
    volume = blobs((21, 80, 120), [[12, 8, 5]], voxel=voxel, sigma=1.0)
    (round_one,) = measure_shapes(volume, voxel).itertuples()
    assert (round_one.width, round_one.depth) == pytest.approx((2.43, 2.35), abs=0.06)
    assert (round_one.elongation, round_one.flatness) == pytest.approx((1, 0.64), abs=0.02)
    (long_one,) = measure_shapes(volume, voxel._replace(x=0.3)).itertuples()
    assert long_one.elongation == pytest.approx(1.5, abs=0.05)


@pytest.mark.parametrize(
    ("changes", "shape", "factor"),
    [
        ({"elongation": 1.6}, "elongation", 1.12),
        ({"nucleus_edge": 2}, "flatness", 1.1),
        ({"nucleolus": 0.6}, "texture", 1.5),
    ],
)
def test_each_setting_changes_the_shape_that_it_names(plain, changes, shape, factor):
    assert measure(**changes)[shape].median() > factor * plain[shape].median()


def test_crowding_brings_nuclei_closer_and_size_range_makes_them_differ(plain):
    assert measure(crowding=1)["spacing"].median() < 0.9 * plain["spacing"].median()
    assert measure(size_range=3)["width"].std() > 1.4 * plain["width"].std()


def test_the_labels_of_a_cut_stack_lie_on_its_nuclei_and_some_in_its_outer_slices(config):
    scenes = (sample_volume(config.simulation, seed) for seed in range(8))
    cut = [scene for scene in scenes if scene.traits["cut by the outer slices"]]
    assert cut
    outer = 0
    for scene in cut:
        slices = scene.truth.positions[:, 2] / scene.voxel.z
        assert -1e-6 < slices.min() <= slices.max() < len(scene.volume) - 1 + 1e-6
        assert is_on_peak(scene.volume, scene.voxel, scene.truth.positions).mean() > 0.8
        outer += np.isclose(slices, np.rint(slices), atol=1e-6).sum()
    assert outer > 3
