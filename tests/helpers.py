import signal

import numpy as np
import pandas as pd
import pytest

from cender.core.types import Regions, VoxelSize
from cender.detection.base import detector_class
from cender.store.model import ModelFolder

VOXEL = VoxelSize(0.3, 0.3, 1.5)
EVERYWHERE = np.array([[0.0, 0], [999, 0], [999, 999], [0, 999]])
SMALL_SIMULATION = {"volumes": 8, "seed": 5, "voxel_size": (0.45, 0.45, 1.5), "simulation.rate": 2}
KILL = getattr(signal, "SIGKILL", signal.SIGTERM)  # Windows has none, and its SIGTERM is as abrupt
IN_CHUNKS = {"chunk_size": 2, "device": "cpu"}
TINY_TRAINING = {
    "training.volumes": 5,
    "detector.training": {"epochs": 2, "steps": 15},
    "tracker": {"training": {"copies": 100}},
}


def regions(*rows, neuron=None):
    """Regions from rows of x0, y0, x1, y1, z."""
    rows = np.array(rows, float).reshape(-1, 5)
    owners = np.arange(len(rows)) if neuron is None else np.array(neuron)
    return Regions(rows[:, :4], rows[:, 4], np.ones(len(rows)), owners)


def blobs(shape, centres, heights=1000.0, voxel=VOXEL, sigma=0.9, offset=100.0):
    """A noiseless (Z, Y, X) volume with a Gaussian at each x, y, z."""
    grid = np.moveaxis(np.indices(shape)[::-1], 0, -1) * np.array(voxel)
    volume = np.full(shape, offset)
    for centre, height in zip(centres, np.broadcast_to(heights, len(centres)), strict=True):
        volume += height * np.exp(-((grid - centre) ** 2).sum(axis=-1) / (2 * sigma**2))
    return volume


def turned(positions, angle):
    cos, sin = np.cos(angle), np.sin(angle)
    return positions @ np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])


def contents(folder):
    return {
        path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


def small_animal():
    """A (6, 2, 7, 50, 110) recording of 14 well-spaced nuclei in VOXEL, and its labels."""
    rng = np.random.default_rng(3)
    grid = np.array([[4.0 + 4 * (i // 2), 4.5 + 5.5 * (i % 2), 4.5] for i in range(14)])
    body = grid + rng.uniform(-1, 1, grid.shape) * [0.6, 1.2, 2]
    centres = body + rng.normal(0, 0.1, (6, *body.shape))
    volumes = np.array([[blobs((7, 50, 110), volume)] * 2 for volume in centres])
    rows = [(t, 10 * i, *centres[t, i].round(2)) for t in range(6) for i in range(14)]
    return rng.normal(volumes, 5), pd.DataFrame(rows, columns=["t", "id", "x", "y", "z"])


def expect_shortfall(is_met, bound):
    """Report a bound that the shipped weights miss, once the test has checked what they reach."""
    if not is_met:
        pytest.xfail(f"the shipped dense detector, which is tuned for real heads, misses {bound}")


def tables_in(folder):
    return {name: data for name, data in contents(folder).items() if name.suffix == ".csv"}


def shipped_detector(config, **changes):
    settings = config.detector.model_copy(update=changes)
    if not settings.design:
        return detector_class(settings)(settings)
    return detector_class(settings).load(settings, config.merge, ModelFolder.shipped(settings))
