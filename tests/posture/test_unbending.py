"""What Nguyen et al. claim, on a simulated animal whose midline is known."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from cender.benchmarks.behaviour_camera import FilmedWorm
from cender.benchmarks.parts.posture import score_movement
from cender.config import load_config
from cender.core.types import VoxelSize
from cender.geometry.affine import apply_affine
from cender.posture.motion_correction import (
    enhance_nuclei,
    estimate_drift,
    estimate_shear,
    project_nuclei,
)
from cender.posture.unbending import build_bend_map
from cender.simulation.worm import SCAN_FRACTION
from tests.helpers import blobs

VOLUMES = 4


@pytest.fixture(scope="module")
def animal():
    worm = FilmedWorm(
        load_config({"simulation.voxel_size": (0.6, 0.6, 1.5)}).simulation, VOLUMES, 3
    )
    worm.recording = replace(worm.recording, read=cache(worm.recording.read))
    worm.truth, worm.locate_at_middle_slice = cache(worm.truth), cache(worm.locate_at_middle_slice)
    slices = worm.recording.shape[2]
    moments = (np.arange(VOLUMES)[:, None] + SCAN_FRACTION * np.arange(slices) / slices) / 5
    return worm, np.array([[worm.midline(moment)[::8] for moment in own] for own in moments])


def build_map(worm, centrelines, config, steadied):
    settings = config.unbend.model_copy(update={"shear": steadied, "drift": steadied})
    return build_bend_map(worm.recording, 0, centrelines, settings)


def test_straightening_slice_by_slice_cuts_the_movement_and_the_shear(animal, config):
    worm, centrelines = animal
    raw = score_movement(worm, lambda t, positions: positions)
    straight = score_movement(worm, build_map(worm, centrelines, config, False).to_straight)
    assert straight["step"] < raw["step"] / 11
    assert straight["shear"] < raw["shear"] / 10


def test_steadying_removes_what_wrong_centrelines_leave(animal, config):
    worm, centrelines = animal
    errors = np.array([0, 3, -2 + 2j, -4j])[:, None, None]
    stale = np.broadcast_to(centrelines[:, 9:10] + errors, centrelines.shape)
    before, after = (
        score_movement(worm, build_map(worm, stale, config, it).to_straight) for it in (0, 1)
    )
    assert after["shear"] < 0.7 * before["shear"]
    assert after["step"] < before["step"] / 3.3


def test_the_straight_image_shows_each_nucleus_at_a_place_that_maps_back_to_it(animal, config):
    worm, centrelines = animal
    bend_map, true = build_map(worm, centrelines, config, True), worm.truth(2).positions
    places = bend_map.to_straight(2, true)
    assert bend_map.to_raw(2, places) == pytest.approx(true, abs=0.01)
    raw = worm.recording.read(2, 0)
    shown = [
        image[*np.rint(positions / bend_map.voxel_size).astype(int).T[::-1]]
        for image, positions in ((raw, true), (bend_map.straighten_volume(2, raw), places))
    ]
    assert np.corrcoef(shown)[0, 1] > 0.99


def test_shear_is_an_affine_map_of_each_slice_and_drift_a_shift():
    voxel = VoxelSize(0.4, 0.4, 1.5)
    centres = np.mgrid[8:45:9, 8:27:9, :1].reshape(3, -1).T + np.array([0.13, 0.27, 0])
    maps = [
        np.array([[1, -0.01 * k, 0, 0.7 * k], [0.01 * k, 1, 0, -k], [0, 0, 1, 0]])
        for k in (-1, 0, 1)
    ]
    volume = np.vstack([blobs((1, 90, 130), apply_affine(it, centres), voxel=voxel) for it in maps])
    nuclei = enhance_nuclei(np.random.default_rng(0).normal(volume, 5), voxel)
    for found, true in zip(estimate_shear(nuclei, voxel), maps, strict=True):
        assert apply_affine(found[:3], centres) == pytest.approx(
            apply_affine(true, centres), abs=0.1
        )
    view = project_nuclei(nuclei, voxel)
    assert estimate_drift(view, np.roll(view, (2, -5), (0, 1)), voxel)[:2, 3] == pytest.approx(
        [-2, 0.8]
    )


def test_a_blank_volume_is_not_moved():
    voxel = VoxelSize(0.4, 0.4, 1.5)
    nuclei = enhance_nuclei(np.full((3, 20, 20), 100, np.float32), voxel)
    assert (estimate_shear(nuclei, voxel) == np.eye(4)).all()
    assert (estimate_drift(*[project_nuclei(nuclei, voxel)] * 2, voxel) == np.eye(4)).all()
