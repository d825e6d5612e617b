import numpy as np
import pandas as pd
import pytest

import cender
from cender.config import load_config
from cender.core.errors import CenderError
from cender.core.types import Points, VoxelSize
from cender.geometry.gaussians import Mixture
from cender.geometry.peak_heights import fit_peaks
from cender.geometry.subvolume import Subvolume
from cender.traces.calibration import Calibration
from cender.tracking.base import Frame, Optics
from cender.tracking.mixture.tracker import MixtureTracker
from tests.helpers import blobs

VOXEL = VoxelSize(0.5, 0.5, 1.0)
GRID = np.array([[14.0 + 4.5 * (i // 2), 7 + 5.0 * (i % 2), 4] for i in range(12)])
BODY = GRID + np.random.default_rng(0).uniform(-1, 1, GRID.shape)
HEIGHTS = np.random.default_rng(1).uniform(200, 1200, len(BODY))


@pytest.fixture(scope="module")
def mixture():
    return load_config({"tracker": "mixture"})


def picture(places, heights=HEIGHTS, seed=0, slices=9):
    light = blobs((slices, 40, 140), places, heights, VOXEL, sigma=1.0)
    return np.random.default_rng(seed).normal(light, 10)


def marked(places, ids=None):
    return Points(places, np.arange(len(places)) if ids is None else np.array(ids))


def follow(config, volumes, marks, transform=None, **changes):
    """Each of the volumes is one image or a list of two, and `marks` are by volume."""
    tracker = MixtureTracker(config.tracker.model_copy(update=changes))
    channels = [it if isinstance(it, list) else [it] for it in volumes]
    frames = (Frame(images, marks.get(t)) for t, images in enumerate(channels))
    optics = Optics(VOXEL, Calibration(np.ones(3), transform), config.traces)
    return list(tracker.follow(frames, optics))


def error(found, places):
    return np.linalg.norm(found.points.positions - places[found.points.ids], axis=1).max()


@pytest.mark.parametrize("slices", [9, 1])
def test_rough_marks_are_followed_through_a_leap_and_keep_their_sizes(mixture, slices):
    body = BODY * [1, 1, slices > 1]
    moves = [body + np.array([x, 0.3 * t, 0]) for t, x in enumerate([0, 0.7, 9, 8])]
    volumes = [picture(it, seed=t, slices=slices) for t, it in enumerate(moves)]
    found = follow(mixture, volumes, {0: marked(body + np.array([0.5, -0.4, 0]))})
    assert max(map(error, found, moves)) < 0.06
    assert all(len(it.points) == len(body) and it.confidence.min() > 0.9 for it in found)
    rows, columns = np.triu_indices(3)
    shapes = np.zeros((2, len(body), 3, 3))
    shapes[:, :, columns, rows] = [it.points.ellipsoids[:, 1:] for it in (found[0], found[-1])]
    assert np.linalg.eigvalsh(shapes[1]) == pytest.approx(np.linalg.eigvalsh(shapes[0]))


def test_a_twitch_of_one_end_needs_the_local_shift(mixture):
    twitched = BODY + np.outer(np.interp(BODY[:, 0], [14, 36], [5.5, 0]), [1, 0, 0])
    volumes, marks = [picture(BODY), picture(twitched), picture(twitched)], {0: marked(BODY)}
    assert error(follow(mixture, volumes, marks)[-1], twitched) < 0.06
    assert error(follow(mixture, volumes, marks, local_shift=0, recall=0)[-1], twitched) > 4


def test_a_nucleus_that_goes_dark_is_carried_along_with_low_confidence(mixture):
    moves = [BODY + np.array([1.5 * t, 0, 0]) for t in range(6)]
    heights = [HEIGHTS * ((np.arange(12) != 5) | (t in (0, 5))) for t in range(6)]
    found = follow(mixture, [*map(picture, moves, heights)], {0: marked(BODY)})
    assert max(map(error, found, moves)) < 0.5
    assert [it.confidence[5] > 0.5 for it in found] == [True, False, False, False, False, True]


def test_blank_volumes_get_no_confidence_and_change_nothing(mixture):
    moved, blank = BODY + np.array([4, 1, 0]), picture(BODY, 0)
    volumes = [picture(BODY), blank, blank * 0, blank * np.nan, picture(moved)]
    found = follow(mixture, volumes, {0: marked(BODY)})
    assert [it.confidence.round().sum() for it in found] == [12, 0, 0, 0, 12]
    assert error(found[-1], moved) < 0.04


def test_nuclei_out_of_view_are_left_out_until_they_return(mixture):
    moves = [BODY - [x, 0, 0] for x in (0, 9, 17, 9)]
    found = follow(mixture, [*map(picture, moves)], {0: marked(BODY)})
    assert [len(it.points) for it in found] == [12, 12, 10, 12]
    assert error(found[-1], moves[-1]) < 0.04


def test_one_dim_mark_stays_beside_a_bright_nucleus_without_one(mixture):
    moves = [np.array([[20.0, 10, 4], [23, 10, 4]]) + t * np.eye(3)[0] for t in range(4)]
    found = follow(mixture, [picture(it, [200, 2000]) for it in moves], {0: marked(moves[0][:1])})
    assert max(map(error, found, moves)) < 0.06
    assert found[-1].intensities[0].values[0, 2] == pytest.approx(200, rel=0.2)


def test_each_channel_gets_its_own_peaks_through_the_channel_map(mixture):
    shift, active = np.array([1.2, -0.8, 0.3]), HEIGHTS[::-1] / 2
    volumes = [[picture(BODY, seed=t), picture(BODY + shift, active, 9 + t)] for t in range(2)]
    light = follow(mixture, volumes, {0: marked(BODY)}, np.c_[np.eye(3), shift])[-1].intensities
    for found, heights in zip(light, (HEIGHTS, active), strict=True):
        _, background, signal, standard_error = found.values.T
        assert signal == pytest.approx(heights, rel=0.1, abs=10)
        assert np.median(background) == pytest.approx(100, abs=10)
        assert 1.8 < np.median(standard_error) < 2.5


def test_overlapping_peaks_are_told_from_each_other_and_from_haze():
    places, heights = np.array([[20.0, 10, 4], [22, 10.5, 4], [99, 10, 4]]), [100, 900, 0]
    haze = blobs((9, 40, 140), [[23, 8, 4]], 300, VOXEL, sigma=8)
    view = Subvolume(blobs(haze.shape, places, heights, VOXEL, 1.0) + haze, VOXEL, np.zeros(3), 1)
    fit = fit_peaks(view, Mixture(np.ones(3), places, np.tile(np.eye(3), (3, 1, 1))), 8.0)
    assert fit.peaks == pytest.approx(heights, abs=20)  # the haze is 300


def test_a_few_later_marks_bring_back_a_head_that_leapt_too_far(mixture):
    moved = BODY + np.array([27, 0, 0])
    volumes, marks = [picture(BODY), picture(moved), picture(moved)], {0: marked(BODY)}
    assert follow(mixture, volumes, marks)[-1].confidence.max() == 0
    marks[1] = marked(moved[[0, 5, 11]], [0, 5, 11])
    assert error(follow(mixture, volumes, marks)[-1], moved) < 0.04


def test_a_table_is_refused_with_the_command_that_works():
    table = pd.DataFrame(BODY, columns=["x", "y", "z"]).assign(t=0)
    with pytest.raises(CenderError, match="cender run input=RECORDING tracker=mixture"):
        cender.track(table, tracker="mixture")


@pytest.mark.slow
def test_a_restrained_animal_goes_from_raw_images_to_traces(tmp_path):
    small = {"restrained": True, "nuclei": [50, 50], "shape": [18, 70, 240], "granules": 10}
    options = {"volumes": 8, "seed": 20, "voxel_size": (0.6, 0.6, 1.5), "simulation": small}
    animal = cender.simulate(out=tmp_path, **options)
    scores = cender.evaluate(cender.run(animal / "recording.tif", tracker="mixture"), labels=animal)
    assert scores["end_to_end"] > 0.98 and scores["trace_correlation"] > 0.7
