import numpy as np
import pytest

from cender.config import load_config
from cender.simulation.worm import SimulatedWorm
from tests.acquisition.scenes import VIEW


@pytest.fixture(scope="package")
def crawling():
    """The (T, C, Z, Y, X) pixels of a crawling head, which tests must not change."""
    recording = SimulatedWorm(load_config({"simulation": VIEW}).simulation, 12, seed=1).recording
    return np.array([[recording.read(t, channel) for channel in (0, 1)] for t in range(12)])
