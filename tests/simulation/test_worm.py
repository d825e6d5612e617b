import numpy as np
import pandas as pd
import pytest
import tifffile
from scipy.spatial import KDTree

from cender.config import load_config
from cender.evaluation.watershed import detect_by_watershed
from cender.geometry.assignment import match_most_within
from cender.head.axes import fit_axes_to_neurons
from cender.simulation.animal import sample_anatomy
from cender.simulation.motion import Crawl
from cender.simulation.worm import SimulatedWorm
from tests.helpers import VOXEL


def spacing(positions):
    return np.median(KDTree(positions).query(positions, 2)[0][:, 1])


def test_a_seed_fixes_each_volume_whatever_the_length_or_reading_order(worm, config):
    assert np.array_equal(
        worm.recording.read(1, 1), SimulatedWorm(config.simulation, 2, 11).recording.read(1, 1)
    )
    assert not np.array_equal(
        worm.truth(0).positions[:9], SimulatedWorm(config.simulation, 1, 12).truth(0).positions[:9]
    )


def test_animals_have_160_to_190_nuclei_of_tenfold_brightness(config):
    for seed in range(5):
        animal = sample_anatomy(config.simulation, np.random.default_rng(seed))
        brightness = animal.brightness[0, : len(animal.names)]
        assert 160 <= len(animal.names) <= 190
        assert 9 < brightness.max() / brightness.min() <= 10


def test_the_head_bends_deeply_and_moves_within_a_volume():
    midline = np.column_stack([np.linspace(-60, 60, 9), np.zeros((9, 2))])
    crawl = Crawl(midline, 1.0, np.random.default_rng(0))
    times = np.arange(0, 120, 0.2)
    assert np.degrees(np.percentile([np.ptp(crawl(t)[1]) for t in times], 95)) > 100
    assert np.median([np.linalg.norm(crawl(t + 0.18)[0] - crawl(t)[0], axis=1) for t in times]) > 3


@pytest.mark.slow
def test_one_recording_shows_every_heading(worm):
    x, y = np.array(
        [fit_axes_to_neurons(worm.truth(t).positions).anterior for t in range(0, 1500, 15)]
    ).T
    assert len(set(zip(x > 0, y > 0, strict=True))) == 4


@pytest.mark.parametrize(
    ("changes", "shape"),
    [
        ({"shape": (18, 1024, 1024)}, (18, 1024, 1024)),
        ({"voxel_size": (0.6, 0.4, 0.75)}, (36, 384, 256)),
    ],
)
def test_labels_lie_on_light_at_any_size(config, changes, shape):
    worm = SimulatedWorm(config.simulation.model_copy(update=changes), 1, 0)
    volume = worm.recording.read(0, 0)
    x, y, z = np.rint(worm.truth(0).positions / worm.recording.voxel_size).astype(int).T
    assert volume.shape == shape
    assert (volume[z, y, x] > np.median(volume) + 80).mean() > 0.97


@pytest.mark.slow
def test_plain_watershed_misses_as_many_nuclei_as_on_real_heads(config):
    found = total = 0
    for seed in range(20, 28):
        worm = SimulatedWorm(config.simulation, 1, seed)
        centres = detect_by_watershed(worm.recording.read(0, 0), VOXEL, smoothing=0.25, level=0.3)
        found += len(match_most_within(centres, worm.truth(0).positions, 3)[0])
        total += len(worm.truth(0))
    assert 0.15 <= 1 - found / total <= 0.20


def test_nuclei_are_packed_as_in_real_heads(worm, data):
    heads = [head for _, head in pd.read_csv(data / "neuropal/heads.csv").groupby("animal")]
    real = [spacing(head[["x", "y", "z"]].to_numpy()) for head in heads if len(head) >= 160]
    assert np.percentile(real, 20) < spacing(worm.truth(0).positions) < np.percentile(real, 80)


def test_the_dark_noise_is_like_a_real_cameras(worm, data):
    real = tifffile.imread(data / "camera/pairs_low_snr.tif")[0, :60, :60]
    simulated = worm.recording.read(0, 0)[0, :60, :60]
    assert simulated.mean() == pytest.approx(real.mean(), rel=0.05)
    assert simulated.std() == pytest.approx(real.std(), rel=0.2)


@pytest.mark.parametrize("kind", ["neighbour", "glow", "neurites", "other_cells", "debris"])
def test_clutter_adds_light_and_no_label(config, kind):
    plain = config.simulation.model_copy(update={"voxel_size": (0.6, 0.6, 2), "nuclei": (40, 40)})
    amount = 0.5 if kind in ("neighbour", "glow") else 20
    more = plain.model_copy(update={"clutter": plain.clutter.model_copy(update={kind: amount})})
    before, after = (SimulatedWorm(settings, 1, 0) for settings in (plain, more))
    bright = [(worm.recording.read(0, 0) > 480).sum() for worm in (before, after)]
    assert bright[1] > 1.05 * bright[0]
    assert len(after.truth(0)) == len(before.truth(0))


@pytest.mark.slow
def test_a_misalignment_moves_all_of_the_activity_channel_and_nothing_else():
    def worm(shift):
        scene = {"irregularity": 0.8, "clutter": {"glow": 0.5, "debris": 9, "neighbour": 0.5}}
        quiet = {"gain": 1e-6, "read_noise": 0, "row_noise": 0, "stripe": 0}
        scene |= {"voxel_size": (0.6, 0.6, 3), "camera": quiet, "misalignment": {"shift": shift}}
        return SimulatedWorm(load_config({"simulation": scene}).simulation, 1, 0).recording

    aligned, shifted = worm((0, 0, 0)), worm((2.4, -2.4, 0))
    assert (shifted.read(0, 0) == aligned.read(0, 0)).all()
    moved_back = np.roll(shifted.read(0, 1), (4, -4), axis=(1, 2)).astype(float)
    assert np.abs(moved_back - aligned.read(0, 1))[:, 12:-12, 12:-12].max() <= 3
