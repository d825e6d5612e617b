"""A small view of a simulated head, and what the check says of it."""

import cender
from cender.core.types import VoxelSize

VOXEL = VoxelSize(0.5, 0.5, 1.5)
VIEW = {"voxel_size": VOXEL, "shape": [18, 128, 280], "heading": 0}


def list_warnings(source, **settings):
    facts = cender.info(source, **{"voxel_size": VOXEL, **settings})
    assert facts["problem"] is None
    return [finding for finding in facts["findings"] if not finding["handled"]]
