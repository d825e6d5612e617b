import numpy as np
import pytest
import yaml
from scipy.spatial.distance import cdist

from cender.config import load_config
from cender.core.paths import CONF
from cender.core.types import Points, VoxelSize
from cender.detection.classical.alignment import estimate_slice_shifts
from cender.detection.classical.curvature import detect_by_curvature, is_clump
from cender.detection.classical.filters import map_derivatives, smaller_curvature
from cender.detection.classical.preparation import prepare
from cender.detection.classical.refinement import fit_nuclei
from cender.detection.classical.settings import CurvatureSettings
from cender.evaluation.scores import score_centres
from cender.simulation.worm import SimulatedWorm

VOXEL, FINE = VoxelSize(0.3, 0.3, 1.5), VoxelSize(0.24, 0.24, 0.252)
SIGMAS = np.array([1.10, 0.89, 1.35])


def settings(**sections):
    values = yaml.safe_load((CONF / "detector" / "curvature.yaml").read_text("utf-8"))
    return CurvatureSettings(**values | {key: values[key] | new for key, new in sections.items()})


def grid(shape, voxel):
    return np.moveaxis(np.indices(shape)[::-1], 0, -1) * voxel


def gaussians(at, centres, peaks, sigmas=SIGMAS):
    return np.exp(-(((at[..., None, :] - centres) / sigmas) ** 2).sum(axis=-1) / 2) @ peaks


PAIR = np.array([[7.0, 7, 6], [10, 7, 6]])


def dim_beside_bright():
    """The paper's Fig 2."""
    return gaussians(grid((48, 60, 72), FINE), PAIR, [120, 40], np.outer([1, 0.9], SIGMAS))


def test_curvature_alone_finds_the_dim_nucleus_that_has_no_peak():
    volume, no_search = dim_beside_bright(), {"searches": 0}
    unsplit = settings(fit=no_search, split={"enabled": False})
    assert len(detect_by_curvature(volume, FINE, unsplit)) == 1
    points = detect_by_curvature(volume, FINE, settings(fit=no_search))
    order = np.argsort(points.positions[:, 0])
    assert points.positions[order] == pytest.approx(PAIR, abs=0.1)
    peaks, covariances = points.ellipsoids[order, 0], points.ellipsoids[order, 1:]
    assert peaks == pytest.approx([120, 40], rel=0.1)
    assert covariances[:, [0, 3, 5]] ** 0.5 == pytest.approx(np.outer([1, 0.9], SIGMAS), rel=0.1)
    assert covariances[:, [1, 2, 4]] == pytest.approx(0, abs=0.02)


def test_the_search_finds_a_nucleus_that_segmentation_missed():
    points = detect_by_curvature(dim_beside_bright(), FINE, settings(split={"enabled": False}))
    assert points.positions[np.argsort(points.positions[:, 0])] == pytest.approx(PAIR, abs=0.15)


def test_two_gaussians_on_one_nucleus_become_one():
    volume = gaussians(grid((9, 48, 48), VOXEL), PAIR[:1], [100])
    prepared = prepare(volume, VOXEL, settings())
    seeds = PAIR[0] + np.array([[-0.6, 0, 0], [0.7, 0, 0]])
    fit = fit_nuclei(prepared, seeds, settings(fit={"searches": 0}).fit)
    assert fit.means == pytest.approx(PAIR[:1], abs=0.03)
    assert fit.peaks * prepared.unit == pytest.approx([100], rel=0.07)


def test_a_granule_is_not_a_nucleus():
    centres = np.array([[5, 5, 6], [12, 5, 6], [5, 12, 6], [12, 12, 6]])
    sigmas = np.array([SIGMAS, SIGMAS, SIGMAS, [0.5, 0.5, 1.2]])
    volume = gaussians(grid((9, 58, 58), VOXEL), centres, [100] * 4, sigmas)
    points = detect_by_curvature(volume, VOXEL, settings())
    assert sorted(cdist(points.positions, centres).argmin(axis=1)) == [0, 1, 2]


@pytest.mark.parametrize(
    ("slices", "weights", "times_radius"),
    [(21, [1, 1, 1], 1), (21, [1, 1, 0], 0), (21, [1, 1, -1], -1), (1, [1, 1, 0], 1)],
    ids=["sphere", "cylinder", "waist", "circle"],
)
def test_curvature_of_known_surfaces(slices, weights, times_radius):
    voxel = VoxelSize(0.3, 0.4, 0.5)
    offsets = grid((slices, 21, 21), voxel) - np.multiply([10, 10, slices // 2], voxel)
    mask = np.zeros((slices, 21, 21), bool)
    mask[slices // 2, 14, 14] = True  # at a radius of 2
    found = map_derivatives(smaller_curvature, -(offsets**2) @ weights, voxel, mask)
    assert found == pytest.approx([times_radius / 2], abs=1e-6)


def test_only_concave_voxels_that_reach_in_from_the_border_mark_a_clump():
    radius = np.linalg.norm(grid((23, 23, 23), FINE) - np.multiply(11, FINE), axis=-1)
    segment, wall = radius < 2.4, np.indices(radius.shape)[2] == 11
    assert is_clump(segment, segment & wall, FINE, settings().split)
    assert not is_clump(segment, radius < 1, FINE, settings().split)
    assert not is_clump(segment, segment & (radius > 2.1), FINE, settings().split)


def scattered(rng, depths):
    """Nine nuclei, well apart."""
    across = np.indices((3, 3)).reshape(2, -1).T * 6 + 6 + rng.uniform(-1.2, 1.2, (9, 2))
    return np.column_stack([across, rng.uniform(*depths, 9)])


def test_shifted_slices_are_aligned_and_results_lie_on_the_raw_ones():
    rng = np.random.default_rng(0)
    centres, shifts = (
        scattered(rng, (4, 6.5)),
        np.pad(rng.uniform(-0.9, 0.9, (8, 2)), ((0, 0), (0, 1))),
    )
    volume = gaussians(grid((8, 80, 80), VOXEL) - shifts[:, None, None], centres, [100] * 9)
    found = estimate_slice_shifts(volume.astype(np.float32), VOXEL, 0.1, settings().alignment)
    assert np.diff(found[1:7], axis=0) == pytest.approx(np.diff(shifts[1:7, :2], axis=0), abs=0.03)

    points = detect_by_curvature(volume, VOXEL, settings())
    true = centres[cdist(points.positions, centres).argmin(axis=1)]
    assert len(points) == 9
    nearest = np.rint(true[:, 2] / VOXEL.z).astype(int)
    assert points.positions == pytest.approx(true + shifts[nearest], abs=0.1)
    seen = true[points.regions.neuron] + shifts[np.rint(points.regions.z / VOXEL.z).astype(int)]
    assert points.regions.centres[:, :2] == pytest.approx(seen[:, :2], abs=0.1)
    assert not prepare(volume, VOXEL, settings(alignment={"enabled": False})).offsets.any()


def test_slices_of_noise_or_of_different_nuclei_are_not_shifted():
    rng, plane = np.random.default_rng(0), grid((1, 160, 160), VOXEL)[0]
    crowds = [np.pad(rng.uniform(4, 44, (20, 2)), ((0, 0), (0, 1))) for _ in range(8)]
    slices = [gaussians(plane, centres, [100] * 20) for centres in crowds]
    slices += [gaussians(plane, np.array([[x, 9, 0]]), [100]) for x in (9, 10.5)]
    volume = np.array([*slices, *np.zeros((3, 160, 160))]) + rng.normal(0, 5, (13, 160, 160))
    assert not prepare(volume, VOXEL, settings()).offsets.any()


@pytest.mark.slow
def test_a_simulated_head():
    worm = SimulatedWorm(load_config().simulation, 1, 500)
    true = worm.truth(0).positions
    x0, y0, _ = np.maximum((true.min(axis=0) - 5) // VOXEL, 0).astype(int)
    x1, y1, _ = ((true.max(axis=0) + 5) // VOXEL).astype(int)
    points = detect_by_curvature(worm.recording.read(0, 0)[:, y0:y1, x0:x1], VOXEL, settings())
    scores = score_centres(
        [(points, Points.unidentified(true - np.multiply([x0, y0, 0], VOXEL)))], 3
    )
    assert scores["recall_centres"] > 0.95 and scores["precision_centres"] > 0.93
