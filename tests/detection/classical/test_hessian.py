"""The Hessian detector, and what both classical detectors promise."""

from functools import partial

import numpy as np
import pytest
import yaml
from scipy import ndimage
from scipy.spatial.distance import cdist

from cender.core.paths import CONF
from cender.core.types import VoxelSize
from cender.detection.classical.curvature import detect_by_curvature
from cender.detection.classical.hessian import detect_by_hessian
from cender.detection.classical.settings import CurvatureSettings, HessianSettings

VOXEL = VoxelSize(0.3, 0.3, 1.5)
CENTRES = np.array([[5.1, 5.2, 4.1], [8.9, 6.4, 5.0], [6.3, 12.7, 7.2], [14.0, 11.1, 6.4]])
PEAKS = np.array([300, 200, 120, 400])


def defaults(name):
    return yaml.safe_load((CONF / "detector" / f"{name}.yaml").read_text("utf-8"))


hessian = partial(detect_by_hessian, settings=HessianSettings(**defaults("hessian")))
curvature = partial(detect_by_curvature, settings=CurvatureSettings(**defaults("curvature")))
both = pytest.mark.parametrize("detect", [hessian, curvature], ids=["hessian", "curvature"])


def grid(voxel, extent):
    shape = np.maximum(np.rint(np.divide(extent, voxel)), 1).astype(int)[::-1]
    return np.moveaxis(np.indices(shape)[::-1], 0, -1) * voxel


def nuclei(voxel=VOXEL, centres=CENTRES, peaks=PEAKS, extent=(19, 18, 12), noise=4):
    offsets = (grid(voxel, extent)[..., None, :] - centres) / [0.95, 0.95, 1.4]
    light = np.exp(-(offsets**2).sum(axis=-1) / 2) @ peaks
    return light + np.random.default_rng(0).normal(100, noise, light.shape)


def assert_found(points, centres, within, voxel=VOXEL):
    assert len(points) == len(centres)
    assert cdist(centres, points.positions).min(axis=1).max() < within
    regions = points.regions
    assert set(regions.neuron) == set(range(len(centres)))
    assert regions.z / voxel.z == pytest.approx(np.rint(regions.z / voxel.z))
    assert ((regions.score > 0) & (regions.score <= 1)).all()
    assert (regions.boxes[:, 2:] > regions.boxes[:, :2]).all()


def test_cores_that_touch_are_split_at_their_neck():
    centres = np.array([[6, 6, 6], [8.4, 6, 6]])
    assert_found(hessian(nuclei(centres=centres, peaks=[300, 300], noise=1), VOXEL), centres, 0.08)


def test_a_dim_nucleus_without_a_peak_has_a_core():
    centres = np.array([[6, 6, 6], [8.9, 6, 6]])
    assert_found(hessian(nuclei(centres=centres, peaks=[300, 75], noise=1), VOXEL), centres, 0.22)


@both
@pytest.mark.parametrize(
    "steps", [(0.3, 0.3, 1.5), (0.15, 0.15, 0.25), (0.6, 0.6, 2), (0.2, 0.45, 0.6)]
)
def test_centres_and_boxes_are_in_micrometres_at_any_voxel_size(detect, steps):
    voxel = VoxelSize(*steps)
    points = detect(nuclei(voxel), voxel)
    assert_found(points, CENTRES, 0.07 if detect is curvature else 0.28, voxel)
    boxes = points.regions.boxes
    assert np.median(boxes[:, 2:] - boxes[:, :2]) == pytest.approx(2.9, abs=0.7)
    assert points.regions.centres[:, :2] == pytest.approx(
        points.positions[points.regions.neuron, :2], abs=0.2
    )


@both
@pytest.mark.parametrize("slices", [1, 2])
def test_one_or_two_slices(detect, slices):
    centres = CENTRES * [1, 1, 0] + np.outer([0, 1, 1, 0], [0, 0, 1.5 * (slices - 1)])
    volume = nuclei(centres=centres, extent=(19, 18, 1.5 * slices))
    assert_found(detect(volume, VOXEL), centres, 0.06)


@both
def test_a_crop_that_one_nucleus_fills(detect):
    centre = np.array([[1.9, 1.7, 1.5]])
    assert_found(detect(nuclei(VOXEL, centre, [300], (3.9, 3.9, 4.5)), VOXEL), centre, 0.05)


@both
@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (1, 2, 2), (5, 1, 1), (2, 1, 30), (3, 4, 3), (2, 0, 5)]
)
def test_crops_too_small_for_a_nucleus(detect, shape):
    assert len(detect(np.random.default_rng(0).normal(size=shape), VOXEL)) == 0


@both
def test_scale_offset_and_number_type_do_not_matter(detect):
    counts = nuclei().round()
    expected = detect(counts.astype(np.uint16), VOXEL).positions
    for volume in (counts * 1e-9, counts + 1e9, (counts * 100 - 32000).astype(np.int16)):
        assert detect(volume, VOXEL).positions == pytest.approx(expected, abs=1e-3)


@both
def test_band_passed_bytes_that_are_mostly_zero(detect):
    volume = nuclei()
    fine, coarse = (ndimage.gaussian_filter(volume, (0, sigma, sigma)) for sigma in (1, 6))
    filtered = (fine - coarse - 5).clip(0, 255).astype(np.uint8)
    assert (filtered == 0).mean() > 0.9
    assert_found(detect(filtered, VOXEL), CENTRES, 0.18)


@both
@pytest.mark.parametrize("ceiling", [255, 170])
def test_saturated_nuclei_are_found_once(detect, ceiling):
    assert_found(detect(nuclei().clip(0, ceiling).astype(np.uint8), VOXEL), CENTRES, 0.17)


@both
@pytest.mark.parametrize("radius", [1.3, 1.7, 2.1])
def test_evenly_filled_nuclei_are_found_once(detect, radius):
    voxel, centres = VoxelSize(0.3, 0.3, 0.5), CENTRES[[0, 2, 3]]
    inside = np.linalg.norm(grid(voxel, (19, 18, 12))[..., None, :] - centres, axis=-1) < radius
    light = ndimage.gaussian_filter(inside @ np.array([300.0, 150, 400]), (1.6, 1, 1))
    assert_found(detect(np.random.default_rng(0).poisson(light + 20), voxel), centres, 0.1, voxel)


@both
def test_hot_and_missing_pixels_are_ignored(detect):
    volume = nuclei()
    volume[2, 50, 8], volume[3, 5, 50], volume[0, :, :2] = 60000, np.inf, np.nan
    assert_found(detect(volume, VOXEL), CENTRES, 0.1)


@both
@pytest.mark.parametrize("voxel", [VOXEL, VoxelSize(0.6, 0.6, 2), VoxelSize(0.15, 0.15, 0.25)])
@pytest.mark.parametrize("slices", [1, 8])
def test_blank_and_noisy_volumes_have_no_neurons(detect, voxel, slices):
    rng, shape = np.random.default_rng(0), (slices, 100, 100)
    for volume in (
        np.zeros(shape, np.uint8),
        np.full(shape, np.nan),
        rng.normal(400, 20, shape),
        rng.normal(400, 20, shape) + rng.normal(0, 4, (slices, 100, 1)),
        ndimage.gaussian_filter(rng.normal(size=shape), (0, 0.7, 0.7)),
        rng.normal(0, 1, shape) + np.arange(100) / 10,
        rng.normal(-1, 1, shape).clip(0),
        rng.poisson(0.3, shape),
        rng.poisson(0.01, shape),
    ):
        points = detect(volume, voxel)
        assert points.positions.shape == (0, 3) and len(points.regions) == 0
