import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from cender import CenderError
from cender.core.types import VoxelSize
from cender.detection.dense.cutout import PIXEL, cut_out
from cender.detection.dense.data import (
    PATCH_SIDE,
    Patch,
    TrainingVolume,
    random_patch,
    vote_targets,
)
from cender.detection.dense.network import CELL, DenseNetwork
from cender.detection.dense.votes import Votes, cluster_votes
from cender.geometry.hulls import grow_hull
from tests.helpers import EVERYWHERE, VOXEL, blobs, shipped_detector, turned

voxels = st.builds(VoxelSize, st.floats(0.15, 0.6), st.floats(0.2, 0.6), st.floats(0.25, 2))


@pytest.fixture(scope="module")
def detector(config):
    return shipped_detector(config)


def shape_of(voxel, field=(12, 24, 24)):
    return tuple(int(side / step) + 1 for side, step in zip(field, voxel[::-1], strict=True))


def centre_of_light(image):
    weights = (image - 0.1 * image.max()).clip(0)
    return np.array([np.average(axis, weights=weights) for axis in np.indices(image.shape)[::-1]])


@given(voxels, st.floats(0, 3.14))
def test_a_cutout_maps_back_to_the_volume_at_any_voxel_size_and_heading(voxel, angle):
    centre = np.array([12.3, 11.6, 5.8])
    ends = centre + turned(np.array([[-9.0, 0, 0], [9, 0, 0]]), angle)
    volume = blobs(shape_of(voxel), [centre], voxel=voxel, sigma=1.3)
    cutout = cut_out(volume, voxel, grow_hull(ends[:, :2], 4))
    assert cutout.in_volume(centre_of_light(cutout.image)) == pytest.approx(centre, abs=0.12)
    assert 0.85 < cutout.z_step <= 2
    assert cutout.image[0].size * PIXEL**2 < 460


def test_a_field_too_large_for_memory_is_refused():
    vast = np.broadcast_to(np.uint8(0), (40, 2000, 2000))
    with pytest.raises(CenderError, match=r"head\.region"):
        cut_out(vast, VoxelSize(1, 1, 2), 3 * EVERYWHERE)


def test_a_patchs_nuclei_turn_with_its_image(monkeypatch):
    monkeypatch.setattr("cender.detection.dense.data._random_camera_faults", lambda *_: 0)
    centre, rng = np.array([[20.2, 14.9, 10.1]]), np.random.default_rng(0)
    cutout = cut_out(blobs((15, 120, 120), centre, sigma=1.2), VOXEL, EVERYWHERE)
    example = TrainingVolume(cutout, centre, np.ones((1, 2)), np.zeros((1, 2)))
    patches = [random_patch(example, rng) for _ in range(60)]
    whole = [p for p in patches if len(p.centres) and p.image[[0, -1]].max() < 0.1 * p.image.max()]
    whole = [p for p in whole if (np.abs(p.centres[0, :2] - PATCH_SIDE / 2) < 28).all()]
    assert len(whole) > 45
    for patch in whole:
        assert centre_of_light(patch.image) == pytest.approx(patch.centres[0], abs=0.15)


@given(st.integers(0, 999), st.sampled_from([1, 2, 12]))
def test_each_nucleus_has_one_vote_in_all_and_every_share_points_at_it(seed, depth):
    centre = np.random.default_rng(seed).uniform(
        -0.5, np.array([PATCH_SIDE, PATCH_SIDE, depth]) - 0.5, (1, 3)
    )
    image = np.zeros((depth, PATCH_SIDE, PATCH_SIDE))
    empty, full = (Patch(image, 1.7, centre[:n], *np.ones((2, n, 2)), np.ones(4)) for n in (0, 1))
    index, shares, targets, _ = vote_targets([empty, full])
    patch, *cell = np.unravel_index(index, (2, depth, PATCH_SIDE // CELL, PATCH_SIDE // CELL))
    voted = (
        np.column_stack(cell[::-1]) * [CELL, CELL, 1]
        + [1, 1, 0]
        + targets[:, :3] / [PIXEL, PIXEL, 1.7]
    )
    assert (set(patch), shares.sum()) == ({1}, pytest.approx(1, abs=0.01))
    assert voted == pytest.approx(np.repeat(centre, len(voted), axis=0), abs=1e-4)


@given(st.integers(0, 999))
def test_votes_for_nuclei_that_touch_are_counted_apart_and_none_is_lost(seed):
    rng = np.random.default_rng(seed)
    nuclei = np.array([[0, 0, 0], [0, 0, 2.6], [2.6, 0, 0], [2.6, 2.6, 0]])
    positions = np.repeat(nuclei, 8, axis=0) + rng.uniform(-0.3, 0.3, (32, 3))
    weights = (rng.dirichlet(np.ones(8), 4) * [[1], [0.5], [0.9], [0.2]]).ravel()
    found = cluster_votes(Votes(positions, weights, *np.ones((2, 32, 2))))
    order = np.argsort(-found.weights)
    assert found.weights[order] == pytest.approx([1, 0.9, 0.5, 0.2])
    assert found.positions[order] == pytest.approx(nuclei[[0, 2, 1, 3]], abs=0.3)


def test_the_volumes_of_a_batch_do_not_see_each_other():
    torch.manual_seed(0)
    network, images, steps = DenseNetwork(4), torch.rand(2, 3, 24, 36), torch.tensor([1.0, 2.0])
    together = network(images, steps, torch.float32).offsets
    alone = [network(images[[i]], steps[[i]], torch.float32).offsets for i in range(2)]
    torch.testing.assert_close(together, torch.cat(alone))


@pytest.mark.parametrize(
    "voxel", [VOXEL, VoxelSize(0.15, 0.15, 0.25), VoxelSize(0.6, 0.6, 2), VoxelSize(0.2, 0.45, 1)]
)
def test_a_dim_nucleus_without_a_peak_of_its_own_is_found_to_a_fraction_of_a_voxel(detector, voxel):
    centres = np.array([[10.1, 11.8, 6.3], [12.9, 12.2, 6.1], [5, 5.2, 5.1], [18.2, 18.7, 7]])
    heights = [1000, 220, 500, 600]
    line = np.linspace(centres[0], centres[1] + [1, 0, 0])
    along = np.exp(-((line[:, None] - centres) ** 2).sum(axis=2) / (2 * 1.1**2)) @ heights
    assert (np.diff(along[3:]) < 0).all()
    volume = blobs(shape_of(voxel), centres, heights, voxel, sigma=1.1)
    found = detector.find(np.random.default_rng(0).normal(volume, 8), voxel, EVERYWHERE).positions
    assert len(found) == 4
    errors = np.linalg.norm(found[:, None] - centres, axis=2).min(axis=0)
    assert errors[1] < 0.22
    assert np.delete(errors, 1).max() < 0.12


@pytest.mark.parametrize(("slices", "step"), [(8, 0.25), (4, 0.5), (36, 0.25), (5, 3)])
def test_bins_of_slices_are_centred_in_their_depths(slices, step):
    depths = np.arange(slices) * step
    ramp = np.broadcast_to(depths[:, None, None], (slices, 30, 30))
    cutout = cut_out(ramp, VoxelSize(0.45, 0.45, step), EVERYWHERE)
    coordinates = np.array([[15, 15, index] for index in range(len(cutout.image))])
    z, seen = cutout.in_volume(coordinates)[:, 2], cutout.at(coordinates)
    assert z.mean() == pytest.approx(depths.mean())
    assert (seen - seen[0]) / np.ptp(seen) == pytest.approx((z - z[0]) / np.ptp(z), abs=0.02)
