import numpy as np
import pytest
from scipy.spatial.distance import cdist

from cender.benchmarks.real_head.reference import build_reference
from cender.core.types import VoxelSize


def test_the_reference_has_the_plain_nuclei_of_a_scene_that_stretches():
    voxel = VoxelSize(0.33, 0.33, 1.155)
    z, y, x = np.indices((10, 48, 96)) * np.reshape(voxel[::-1], (3, 1, 1, 1))
    first = np.array([(5, 5, 4), (9, 5.5, 4.5), (14, 10, 6), (20, 6, 5), (24, 11, 4), (7, 12, 6)])
    heights = [40, 30, 40, 8, 25, 2]  # the last is too faint to be plain
    truth = np.array([first * (1 + 0.04 * t, 1, 1) + (0, -0.7 * t, 0.3 * t) for t in range(3)])
    volumes = np.random.default_rng(0).normal(26, 0.4, (3, *z.shape))
    for volume, places in zip(volumes, truth, strict=True):
        for (a, b, c), height in zip(places, heights, strict=True):
            volume += height * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 2 - (z - c) ** 2 / 4)
    reference, _ = build_reference(volumes.round(), voxel)
    found = reference[["x", "y", "z"]].to_numpy().reshape(3, -1, 3)
    nuclei = cdist(found[0], first).argmin(axis=1)
    assert sorted(nuclei) == [0, 1, 2, 3, 4]
    assert found == pytest.approx(truth[:, nuclei], abs=0.3)
