import numpy as np
import pandas as pd
import pytest

import cender
from cender.traces.intensities import average_in_spheres, estimate_background
from tests.helpers import VOXEL, blobs

SHAPE, CENTRE = (5, 60, 70), [12.0, 6.0, 3.0]
RED = np.array([1000, 500, 2000, 1000, 800, 1000.0])
ACTIVITY = np.array([0, 0, 1, 0.5, 0, 0])
NEURONS = pd.DataFrame([[t, 42, *CENTRE] for t in (0, 1, 2, 3, 5)], columns=["t", "id", *"xyz"])
EXPECTED = pytest.approx([0, 0, 1, 0.5, np.nan, 0], abs=1e-3, nan_ok=True)


def movie(shift=(0, 0, 0)):
    green = 0.4 * RED * (1 + ACTIVITY)
    moved = np.add(CENTRE, shift)
    return np.array(
        [
            [blobs(SHAPE, [CENTRE], r), blobs(SHAPE, [moved], g, offset=400.0)]
            for r, g in zip(RED, green, strict=True)
        ]
    )


def test_the_ratio_cancels_shared_brightness_and_offsets_and_leaves_gaps_empty():
    results = cender.extract(movie(), neurons=NEURONS, voxel_size=VOXEL)
    assert list(results.traces.columns) == ["t", 42]
    assert list(results.traces[42]) == EXPECTED
    assert list(results.intensities["activity_background"]) == pytest.approx([400] * 5, rel=0.01)


def test_a_transform_finds_the_neuron_in_the_activity_channel():
    transform = [[1, 0, 0, 6], [0, 1, 0, 3], [0, 0, 1, 0]]
    results = cender.extract(
        movie((6, 3, 0)), neurons=NEURONS, voxel_size=VOXEL, traces={"transform": transform}
    )
    assert list(results.traces[42]) == EXPECTED


def test_channels_can_be_swapped():
    channels = {"reference": 1, "activity": 0}
    results = cender.extract(movie()[:, ::-1], neurons=NEURONS, voxel_size=VOXEL, channels=channels)
    assert list(results.traces[42]) == EXPECTED


def test_one_channel_gives_the_change_over_its_20th_percentile():
    trace = cender.extract(movie()[:, :1], neurons=NEURONS, voxel_size=VOXEL).traces[42]
    assert trace[2] == pytest.approx(2000 / 900 - 1, abs=1e-3)


def test_zero_padding_is_not_background_but_a_filtered_volumes_zeros_are():
    raw = np.random.default_rng(0).normal(400, 20, SHAPE)
    assert estimate_background(np.pad(raw, 30)) == pytest.approx(400, abs=2)
    assert estimate_background((raw - 420).clip(0)) == 0


def test_a_sphere_is_cut_at_the_edge_and_empty_outside():
    positions = np.array([[0.0, 0, 0], [-9, 0, 0]])
    means = average_in_spheres(np.full(SHAPE, 65535, np.uint16), VOXEL, positions, 1.2)
    assert list(means) == pytest.approx([65535, np.nan], nan_ok=True)


@pytest.mark.slow
def test_raw_misaligned_volumes_without_labels_give_the_simulated_activity(tmp_path):
    misalignment = {"shift": (1.0, -0.7, 0.4), "rotation": 0.7, "magnification": 1.008}
    simulation = {"rate": 2, "misalignment": misalignment}
    folder = cender.simulate(
        out=tmp_path, volumes=25, voxel_size=(0.45, 0.45, 1.5), simulation=simulation
    )
    cender.run(folder / "recording.tif", out=tmp_path / "r")
    scores = cender.evaluate(tmp_path / "r", labels=folder)
    assert scores["end_to_end"] > 0.9
    assert scores["trace_correlation"] > 0.95
