import numpy as np
import pandas as pd
import pytest

from cender import CenderError
from cender.config import load_config
from cender.core.types import Recording, VoxelSize
from cender.inputs.table import load_neurons, require_inside


def load(table, voxel_size=(0.5, 0.25, 2.0)):
    return load_neurons(table, load_config({"voxel_size": voxel_size}))


@pytest.fixture(scope="module")
def head(worm):
    return pd.DataFrame(worm.truth(0).positions, columns=list("xyz")).assign(t=0)


@pytest.mark.parametrize(("scale", "message"), [(1e3, "units=nm"), (1 / 150, "fractions")])
def test_coordinates_that_cannot_be_micrometres_are_refused(head, scale, message):
    with pytest.raises(CenderError, match=message):
        load(head * scale, voxel_size=None)


@pytest.mark.parametrize("voxel_size", [None, (0.3, 0.3, 1.5)])
def test_voxels_are_noticed_without_a_recording(head, caplog, voxel_size):
    load(head, voxel_size=voxel_size)
    assert not caplog.text
    load((head / [0.3, 0.3, 1.5, 1]).round(), voxel_size=voxel_size)
    assert "table.units=voxels" in caplog.text


def test_even_one_neuron_outside_the_recording_is_named(caplog):
    recording = Recording("worm.tif", (1, 1, 10, 100, 200), VoxelSize(0.5, 0.5, 2), None)
    points = np.column_stack([np.zeros(20), np.linspace(0, 99.5, 20), [49.5] * 20, [18] * 20])
    require_inside(load(points), recording)
    assert not caplog.text
    points[3, 2] = 52
    require_inside(load(points), recording)
    assert "1 of the 20 neurons lie outside worm.tif" in caplog.text
