import numpy as np
import pandas as pd
import pytest
import tifffile
import torch
from scipy.ndimage import gaussian_filter

import cender
from cender.simulation.randomization import OUTER_REACH, sample_plane, sample_volume
from cender.simulation.worm import SimulatedWorm
from tests.helpers import VOXEL, blobs, expect_shortfall

SIZE = (0.45, 0.45, 1.5)


def animal(config, seed=30, **changes):
    defaults = {"voxel_size": SIZE, "shape": (18, 180, 360), "heading": 0, "motion": 0.3}
    clutter = config.simulation.clutter.model_copy(update=changes.pop("clutter", {}))
    settings = config.simulation.model_copy(update=defaults | changes | {"clutter": clutter})
    worm = SimulatedWorm(settings, 1, seed)
    return worm.recording.read(0, 0), worm.truth(0, OUTER_REACH).positions


def scores(volume, true, voxel=SIZE, **settings):
    found = cender.detect(volume, axes="ZYX", voxel_size=voxel, **settings)
    return cender.evaluate(found, labels=np.column_stack([np.zeros(len(true)), true]))


@pytest.mark.parametrize(
    ("detector", "min_f1"),
    [("dense", 0.97), ("multifield", 0.955), ("curvature", 0.96), ("hessian", 0.91)],
)
def test_each_detector_finds_a_head_and_nothing_in_noise(config, detector, min_f1):
    volume, true = animal(config)
    noise = np.random.default_rng(0).normal(400, 20, volume.shape)
    recording = np.stack([volume, noise, 0 * noise])
    found = cender.detect(recording, axes="TZYX", voxel_size=SIZE, detector=detector)
    labels = np.column_stack([np.zeros(len(true)), true])
    assert cender.evaluate(found, labels=labels)["f1_centres"] > min_f1
    assert set(found.neurons["t"]) == set(found.axes["t"]) == {0}
    assert ("cov_xx" in found.neurons) == (detector == "curvature")
    boxes = found.regions.groupby("neuron")[["x0", "y0", "x1", "y1"]].mean().to_numpy()
    middles = (boxes[:, :2] + boxes[:, 2:]) / 2
    assert middles == pytest.approx(found.neurons[["x", "y"]].to_numpy(), abs=1.5)


@pytest.mark.parametrize(
    "scene",
    [
        {"clutter": {"neighbour": 0.8}},
        {"clutter": {"debris": 25, "glow": 0.3}},
        {"part": "tail", "nuclei": (70, 70), "cord": 10},
        {"shape": (10, 50, 120)},
    ],
    ids=["second animal", "debris", "tail", "cut by every border"],
)
def test_the_animal_is_found_among_other_things(config, scene):
    assert scores(*animal(config, **scene))["f1_centres"] > 0.945


def test_the_animal_is_found_among_gut_granules(config):
    f1 = scores(*animal(config, granules=150))["f1_centres"]
    assert f1 > 0.935
    expect_shortfall(f1 > 0.945, "an F1 of 0.945")


GRID = np.array([[5.0 + 6 * (i // 4), 12 + 6 * (i % 4), 6] for i in range(28)])


def grid_volume():
    return np.random.default_rng(0).normal(blobs((9, 120, 160), GRID, 400, offset=2100.0), 10)


@pytest.mark.parametrize("detector", ["dense", "curvature"])
@pytest.mark.parametrize("padding", [np.s_[8], np.s_[:, :20]], ids=["slice", "border"])
def test_zeros_where_nothing_was_recorded_hide_no_nucleus(detector, padding):
    volume = grid_volume()
    volume[padding] = 0
    assert scores(volume, GRID, VOXEL, detector=detector)["f1_centres"] == 1


def test_a_border_of_zeros_may_be_most_of_the_frame():
    volume = np.pad(grid_volume(), ((0, 0), (100, 100), (100, 100)))
    true = GRID + np.array([30, 30, 0])
    assert scores(volume, true, VOXEL, detector="curvature")["f1_centres"] == 1


@pytest.mark.parametrize("detector", ["dense", "curvature", "hessian"])
def test_smoothed_noise_holds_no_nucleus(detector):
    volume = gaussian_filter(np.random.default_rng(0).normal(100, 5, (9, 120, 120)), (0, 1, 1))
    settings = {"detector": detector, "head": {"region": [0, 0, 99, 99]}}
    assert cender.detect(volume, axes="ZYX", voxel_size=VOXEL, **settings).neurons.empty


def test_a_glaring_speck_hides_no_nucleus():
    volume = grid_volume()
    volume[:, 48:52, 24:28] = 65535
    assert scores(volume, GRID, VOXEL)["recall_centres"] > 0.95


def test_slices_far_apart_are_separate_planes():
    layers = [GRID[index::2] * [1, 1, 0] for index in range(2)]
    planes = np.vstack([blobs((1, 120, 160), layer, 400) for layer in layers])
    true = np.vstack([layers[0], layers[1] + [0, 0, 10]])
    volume = np.random.default_rng(0).normal(planes, 10)
    assert scores(volume, true, (0.3, 0.3, 10))["f1_centres"] == 1


def test_the_settings_of_the_blob_search_select_it(config):
    volume, true = animal(config)
    assert scores(volume, true, head={"join": 0})["f1_centres"] > 0.97


def test_of_two_heads_the_central_one_is_taken_unless_a_region_says_otherwise(config):
    (first, true), (second, other) = animal(config), animal(config, seed=31)
    view = np.concatenate([np.full_like(first, 400), first, 2 * second - 400], axis=1)
    lower = np.array([0, 180 * SIZE[1], 0])
    assert scores(view, true + lower)["f1_centres"] > 0.97
    assert scores(view, other + 2 * lower, head={"region": [0, 162, 999, 999]})["f1_centres"] > 0.98


def test_a_head_that_falls_apart_stays_whole(config):
    volume, true = animal(config)
    volume[:, :, 150:200] = np.random.default_rng(0).normal(400, 20, (18, 180, 50))
    remaining = true[(true[:, 0] < 150 * SIZE[0]) | (true[:, 0] > 200 * SIZE[0])]
    assert scores(volume, remaining)["recall_centres"] > 0.965


@pytest.mark.slow
def test_the_shipped_weights_serve_many_microscopes_and_single_planes(config):
    scenes = [sample_volume(config.simulation, seed) for seed in range(100, 108)]
    planes = [sample_plane(scene, 0) for scene in scenes]
    for views, min_f1 in ((scenes, 0.96), (planes, 0.86)):
        f1 = [scores(v.volume, v.truth.positions, v.voxel)["f1_centres"] for v in views if v.truth]
        assert np.median(f1) > min_f1


@pytest.mark.slow
def test_neurons_depend_neither_on_threads_nor_on_the_number_type(recording):
    volumes, threads = tifffile.imread(recording)[:3, :, 0], torch.get_num_threads()
    try:
        torch.set_num_threads(3)
        parallel = cender.detect(volumes, axes="TZYX", voxel_size=SIZE)
        assert torch.get_num_threads() == 3
        torch.set_num_threads(1)
        serial = cender.detect(volumes.astype("f8"), axes="TZYX", voxel_size=SIZE)
    finally:
        torch.set_num_threads(threads)
    pd.testing.assert_frame_equal(parallel.neurons, serial.neurons)


def test_bfloat16_finds_what_float32_finds(config):
    volume, _ = animal(config)
    full = cender.detect(volume, axes="ZYX", voxel_size=SIZE, detector={"precision": "float32"})
    halved = {"detector.precision": "bfloat16"}
    assert scores(volume, full.neurons[["x", "y", "z"]], **halved)["f1_centres"] > 0.99


def test_a_real_cameras_stripe_and_noise_give_no_detections(data):
    """In these four, the cord crosses the top of the frame, and the stripe runs on below it."""
    planes = tifffile.imread(data / "camera/ventralcord_low_snr.tif")[[0, 4, 8, 12]]
    whole = {"region": [0, 0, 140, 140]}
    found = cender.detect(planes, axes="TYX", voxel_size=(0.27, 0.27, 1), head=whole).neurons
    column, row = found["x"] / 0.27, found["y"] / 0.27
    assert found.groupby("t").size().min() >= 5  # about half of the faintest cord is missed
    assert not ((row > 330) | ((row > 200) & column.between(325, 355))).any()
