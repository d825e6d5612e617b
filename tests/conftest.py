import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
import torch
from hypothesis import settings
from scipy.ndimage import gaussian_filter1d

import cender
from cender.config import load_config
from cender.simulation.worm import SimulatedWorm
from cender.training.fit import TrainingContext
from cender.training.hardware import Hardware
from tests.helpers import IN_CHUNKS, SMALL_SIMULATION, TINY_TRAINING, VOXEL, blobs, small_animal

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def config():
    return load_config()


@pytest.fixture(scope="session")
def multifield():
    return load_config({"detector": "multifield"})


@pytest.fixture(scope="session")
def paper():
    return load_config({"preset": "paper"})


@pytest.fixture(scope="session")
def worm(config):
    return SimulatedWorm(config.simulation, 200, seed=11)


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """A short simulated recording's folder. Tests must not change it."""
    return cender.simulate(out=tmp_path_factory.mktemp("simulated"), **SMALL_SIMULATION)


@pytest.fixture(scope="session")
def recording(simulated):
    return simulated / "recording.tif"


@pytest.fixture(scope="session")
def results(recording, tmp_path_factory):
    """The shipped weights' results for `recording`."""
    folder = tmp_path_factory.mktemp("results")
    cender.run(recording, out=folder)
    return folder


@pytest.fixture(scope="session")
def model(simulated, recording, tmp_path_factory):
    """A small model trained on five volumes of `recording`."""
    out = tmp_path_factory.mktemp("model")
    return cender.train(recording, labels=simulated, out=out, **TINY_TRAINING)


@pytest.fixture
def workspace(tmp_path):
    return TrainingContext(
        tmp_path / "checkpoints", tmp_path / "logs", Hardware(torch.device("cpu")), seed=0
    )


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("CENDER_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("CENDER_DATA does not name a folder of real data (see docs/data.md)")
    return Path(folder)


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    """Six small volumes in a TIFF, which tests must not change."""
    path = tmp_path_factory.mktemp("tiny") / "tiny.tif"
    tifffile.imwrite(
        path,
        small_animal()[0].swapaxes(1, 2).astype(np.uint16),
        imagej=True,
        resolution=(1 / VOXEL.x, 1 / VOXEL.y),
        metadata={"axes": "TZCYX", "unit": "um", "spacing": VOXEL.z},
    )
    return path


@pytest.fixture(scope="session")
def unbroken(tiny, tmp_path_factory):
    """The folder of a plain run on `tiny`."""
    folder = tmp_path_factory.mktemp("unbroken")
    cender.run(tiny, out=folder, **IN_CHUNKS)
    return folder


@pytest.fixture(scope="session")
def behaving(tmp_path_factory):
    """Results to which `correlate` has added. The three leftmost nuclei follow the velocity."""
    folder, rng = tmp_path_factory.mktemp("behaving"), np.random.default_rng(0)
    centres = small_animal()[1].query("t == 0").sort_values("x")[["x", "y", "z"]].to_numpy()
    velocity = gaussian_filter1d(rng.normal(0, 300, 60), 1).round(1)
    activity = 800 + rng.normal(0, 60, (60, 14)) + np.outer(velocity, np.arange(14) < 3)
    volumes = [[blobs((7, 50, 110), centres, light) for light in (1000, row)] for row in activity]
    tifffile.imwrite(folder / "worm.tif", rng.normal(volumes, 5).astype(np.float32))
    out = folder / "results"
    cender.run(folder / "worm.tif", axes="TCZYX", voxel_size=VOXEL, rate=5, out=out)
    state = np.where(velocity < 0, "reverse", "forward")
    table = pd.DataFrame({"seconds": np.arange(60) / 5, "velocity": velocity, "state": state})
    cender.correlate(out, behaviour=table.drop(range(40, 45)), out=out)
    return out
