import numpy as np
import pytest
import tifffile

import cender
from tests.helpers import IN_CHUNKS, VOXEL, small_animal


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
