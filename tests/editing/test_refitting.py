import numpy as np
import pytest

from cender import CenderError
from cender.core.edits import Neuron
from cender.editing.refitting import refit_neurons
from tests.helpers import VOXEL, blobs
from tests.mistakes import FALSE_ONE, place


def test_refitting_parts_two_nuclei_that_were_found_as_one():
    true = np.array([[12.0, 7, 4.5], [14.6, 7.4, 5], [25, 7, 4.5]])
    volume = np.random.default_rng(0).normal(blobs((7, 50, 110), true), 10)
    marked = [Neuron((13.0, 7.2, 4.5)), Neuron((15.5, 8.0, 6.0)), Neuron((25.4, 7.0, 4.5))]
    fitted = refit_neurons(volume, VOXEL, marked, np.array([marked[1].position]))
    assert list(fitted) == [0, 1]
    for index, (centre, (peak, *_)) in fitted.items():
        assert np.linalg.norm(centre - true[index]) < 0.3
        assert peak == pytest.approx(1000, rel=0.35)


def test_refitting_centres_the_edits_and_refuses_the_dark(opened):
    session = opened()
    with pytest.raises(CenderError, match="nothing to refit"):
        session.refit(2, None)
    session.editor.move(2, 0, place(2, 0) + np.array([0.8, -0.6, 0]))
    session.refit(2, None)
    neuron = session.editor.neurons(2)[session.editor.index_of(2, 0)]
    assert np.linalg.norm(neuron.position - place(2, 0)) < 0.3
    assert opened().editor.edits == session.editor.edits
    with pytest.raises(CenderError, match="No nucleus"):
        refit_neurons(np.full((7, 50, 110), 100), VOXEL, [Neuron(FALSE_ONE)], np.array([FALSE_ONE]))
