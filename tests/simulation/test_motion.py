import numpy as np
import pytest

from cender.simulation.animal import sample_anatomy
from cender.simulation.motion import Restraint


@pytest.mark.parametrize("heading", [None, 90])
def test_a_restrained_animal_slides_squeezes_and_twitches_along_its_channel(config, heading):
    rng = np.random.default_rng(0)
    body = sample_anatomy(config.simulation, rng).positions[:160]
    held = Restraint(body, 1.0, rng, heading)
    places = np.array([held(time)[0] for time in np.arange(0, 40, 0.2)])
    along, across = np.moveaxis(places[..., :2], 2, 0)[:: -1 if heading else 1]
    assert np.ptp(along.mean(axis=1)) > max(10, 2 * np.ptp(across.mean(axis=1)))
    assert np.ptp(np.ptp(along, axis=1)) > 8
    steps = np.abs(np.diff(along.mean(axis=1)))
    assert steps.max() > 3 > 1 > np.median(steps)
