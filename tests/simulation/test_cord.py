import numpy as np
import pytest

import cender
from cender.core.errors import CenderError
from cender.simulation.cord import SimulatedCord
from cender.simulation.locomotion import Locomotion


def test_a_longer_movie_begins_with_the_shorter_one(config):
    short, long, other = (SimulatedCord(config.simulation, *it) for it in [(3, 1), (9, 1), (3, 2)])
    assert np.array_equal(short.recording.read(2, 1), long.recording.read(2, 1))
    assert not np.allclose(short.truth(2).positions, other.truth(2).positions)


def test_the_truth_is_where_the_light_is(config):
    movie = config.simulation.movie.model_copy(update={"defocus": 0, "field": 300.0})
    cord = SimulatedCord(config.simulation.model_copy(update={"movie": movie}), 1, 0)
    truth, image = cord.truth(0), cord.recording.read(0, 0)[0]
    columns, rows = np.rint(truth.positions[:, :2] / movie.pixel).astype(int).T
    assert 2 < len(truth) < movie.neurons
    assert image[rows, columns].min() > np.percentile(image, 99)


def test_the_wave_runs_tailwards_unless_the_animal_backs_and_the_stage_jumps(config):
    movie, frames = config.simulation.movie, 400
    crawl = Locomotion(movie, frames, np.random.default_rng(0))
    along = np.linspace(-300, 300, 31)
    bends = np.array([crawl.get_curvature(along, t) for t in range(frames)])
    tailwards = (np.diff(bends, axis=0) * np.gradient(bends, axis=1)[1:]).sum(axis=1) < 0
    assert crawl.reversing.mean() > 0.1 and (tailwards != crawl.reversing[1:]).mean() > 0.95
    body = np.outer(along, [1, 0, 0])
    centres = np.array([crawl.bend_points(body, t)[0].mean(axis=0) for t in range(frames)])
    steps = np.linalg.norm(np.diff(centres, axis=0), axis=1)
    assert steps[crawl.jumps[1:]].mean() > 5 * np.median(steps)
    assert np.abs(centres).max() < 100


def test_oblong_pixels_are_refused(tmp_path):
    with pytest.raises(CenderError, match="square pixels"):
        cender.simulate(out=tmp_path, voxel_size=(1, 2, 1), simulation={"part": "cord"})
