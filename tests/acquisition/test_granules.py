"""Gut granules get no id, and the neurons of a strain with few are found beside them."""

import numpy as np
import pytest
from scipy.spatial import KDTree

import cender
from cender.config import load_config
from cender.simulation.worm import SimulatedWorm
from tests.acquisition.scenes import VIEW, VOXEL

pytestmark = pytest.mark.slow


def run_on(volumes, seed, **scene):
    """Return the results, and for each id the true nucleus that it is on in each volume, or -1."""
    worm = SimulatedWorm(load_config({"simulation": VIEW | scene}).simulation, volumes, seed)
    pixels = np.array([[worm.recording.read(t, c) for c in (0, 1)] for t in range(volumes)])
    results = cender.run(pixels, voxel_size=VOXEL)
    named = results.neurons.query("id >= 0").assign(true=-1)
    for t, rows in named.groupby("t"):
        truth = worm.truth(t)
        gaps, nearest = KDTree(truth.positions).query(rows[[*"xyz"]])
        named.loc[rows.index, "true"] = np.where(gaps < 2, truth.ids[nearest], -1)
    return results, named.pivot(index="t", columns="id", values="true")


@pytest.mark.parametrize(("count", "seed"), [(4, 1), (12, 2)])
def test_a_few_neurons_are_tracked_among_granules(count, seed):
    shifted = {"shape": [18, 280, 280], "misalignment": {"shift": [2.0, -1.5, 0.0]}}
    results, tracks = run_on(8, seed, nuclei=[count, count], **shifted)
    assert sorted(tracks.median()) == list(range(count))
    assert (tracks == tracks.median()).mean(axis=None) > 0.9
    assert [finding.check for finding in results.findings] == ["gut granules", "few neurons"]
    shift = results.calibration.set_index("quantity")["value"]
    assert shift[["map_x_shift", "map_y_shift"]].tolist() == pytest.approx([2, -1.5], abs=0.5)


def test_300_granules_get_no_ids():
    _, tracks = run_on(6, 1, nuclei=[100, 100], granules=300)
    assert (tracks.median() < 0).sum() <= 8
    assert (tracks.median() >= 0).sum() >= 93


def simulate_pixels(granules):
    scene = VIEW | {"nuclei": [100, 100], "granules": granules}
    recording = SimulatedWorm(load_config({"simulation": scene}).simulation, 2, seed=3).recording
    return np.array([[recording.read(t, c) for c in (0, 1)] for t in range(2)])


def test_nothing_is_left_out_where_there_are_no_granules():
    assert not cender.detect(simulate_pixels(0), voxel_size=VOXEL).findings


def test_granules_are_kept_if_the_user_says_so():
    pixels = simulate_pixels(300)
    kept, adapted = (
        cender.detect(pixels, voxel_size=VOXEL, head={"adapt": adapt}) for adapt in (False, True)
    )
    assert not kept.findings
    assert [finding.check for finding in adapted.findings] == ["gut granules"]
    assert len(kept.neurons) > len(adapted.neurons)
