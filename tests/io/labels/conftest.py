import pytest

from cender.core.types import Recording, VoxelSize
from cender.inputs.table import load_neurons
from cender.io.settings import TableSettings


@pytest.fixture(scope="session")
def load(config):
    """Loads a path with `table.` settings. Voxels are 0.5 × 0.25 × 2 µm, to tell the axes apart."""

    def load(source, voxel_size=(0.5, 0.25, 2.0), shape=None, **table):
        table = TableSettings(**config.table.model_dump() | table)
        recording = shape and Recording("the recording", shape, VoxelSize(*voxel_size), None)
        changes = {"table": table, "voxel_size": None if shape else voxel_size}
        return load_neurons(source, config.model_copy(update=changes), recording)

    return load


@pytest.fixture(scope="session")
def rows(load):
    def rows(source, **settings):
        return load(source, **settings).neurons[["t", "id", "x", "y", "z"]].to_numpy().tolist()

    return rows
