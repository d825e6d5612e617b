from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from cender.core.types import VoxelSize
from cender.geometry.gaussians import Mixture, Windows, fit_mixture, render

VOXEL, SHAPE = VoxelSize(0.4, 0.5, 1.0), (14, 28, 40)


def turned(sigmas, *degrees):
    turn = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    return turn @ np.diag(sigmas) ** 2 @ turn.T


TRUE = Mixture(
    np.array([120.0, 40.0, 70.0]),
    np.array([[6.1, 6.3, 6.2], [9.0, 6.8, 6.6], [6.5, 8.5, 8.9]]),
    np.array(
        [turned([1.2, 0.8, 1.4], *angles) for angles in ([0, 0, 30], [20, 0, 0], [0, 25, 70])]
    ),
)
START = Mixture(
    np.full(3, 60.0), TRUE.means + np.array([0.4, -0.3, 0.5]), np.tile(1.3 * np.eye(3), (3, 1, 1))
)


def image_of(mixture, shape=SHAPE):
    offsets = np.moveaxis(np.indices(shape)[::-1], 0, -1)[..., None, :] * VOXEL - mixture.means
    squares = np.einsum(
        "...ni,nij,...nj->...n", offsets, np.linalg.inv(mixture.covariances), offsets
    )
    return np.exp(-squares / 2) @ mixture.peaks


def test_rendering_gives_the_sum_of_gaussians():
    assert render(TRUE, SHAPE, VOXEL) == pytest.approx(image_of(TRUE), abs=0.3)


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_overlapping_gaussians_are_recovered_from_noise(unit):
    image = image_of(TRUE) + np.random.default_rng(0).normal(0, 0.5, SHAPE)
    fit = fit_mixture(unit * image, VOXEL, replace(START, peaks=unit * START.peaks), 30)
    assert fit.peaks == pytest.approx(unit * TRUE.peaks, rel=0.02)
    assert fit.means == pytest.approx(TRUE.means, abs=0.03)
    assert fit.covariances == pytest.approx(TRUE.covariances, abs=0.06)


def test_with_sizes_kept_gaussians_move_and_turn():
    start = replace(START, covariances=np.tile(turned([1.2, 0.8, 1.4], 5, 5, 30), (3, 1, 1)))
    fit = fit_mixture(image_of(TRUE), VOXEL, start, 30, keep_sizes=True)
    assert fit.means == pytest.approx(TRUE.means, abs=0.02)
    assert fit.covariances == pytest.approx(TRUE.covariances, abs=0.03)
    fit = fit_mixture(image_of(TRUE), VOXEL, START, 10, keep_sizes=True)
    assert fit.covariances == pytest.approx(START.covariances)


def test_stiffness_holds_the_shape():
    fit = fit_mixture(image_of(TRUE), VOXEL, START, 10, stiffness=100)
    assert fit.covariances == pytest.approx(START.covariances, abs=0.03)


def test_a_clipped_peak_is_recovered_from_its_flanks():
    image = image_of(TRUE)
    fit = fit_mixture(np.minimum(image, 70), VOXEL, START, 30, saturated=image >= 70)
    assert fit.peaks == pytest.approx(TRUE.peaks, rel=0.02)


def test_a_single_plane_leaves_depth_alone():
    true = Mixture(np.array([9.0]), np.array([[6.0, 7, 0]]), turned([1.2, 0.8, 2], 0, 0, 30)[None])
    start = Mixture(np.array([5.0]), np.array([[6.5, 6.6, 0]]), np.diag([1.0, 1, 4])[None])
    fit = fit_mixture(image_of(true, (1, 28, 40)), VOXEL, start, 20)
    assert fit.means == pytest.approx(true.means, abs=0.01)
    assert fit.covariances == pytest.approx(true.covariances, abs=0.01)


def test_a_blank_image_fades_the_gaussians():
    assert fit_mixture(np.zeros(SHAPE), VOXEL, START, 20).peaks.max() < 1


def test_sums_over_the_windows_equal_those_voxel_by_voxel():
    windows = Windows(TRUE, SHAPE, VOXEL, np.array([7.0, 3.0, 4.0]))  # moved inwards at the edge
    places = np.stack(np.unravel_index(windows.voxels, SHAPE)[::-1], axis=2) * VOXEL
    offsets = (places - TRUE.means[:, None]) @ windows.whitening
    terms = np.dstack([np.ones(windows.voxels.shape), offsets])
    light = TRUE.peaks[:, None] * np.exp(-(offsets**2).sum(axis=2) / 2)
    assert windows.light == pytest.approx(light, abs=1e-3)
    moments = np.einsum("nw,nwi,nwj->nij", light, terms, terms)
    sums = windows.whiten_moments(windows.light @ windows.products.T)
    assert sums == pytest.approx(moments, rel=1e-4, abs=0.05)
