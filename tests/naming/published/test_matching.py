import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist, pdist
from scipy.spatial.transform import Rotation

from cender.core.errors import CenderError
from cender.geometry.affine import to_principal_axes
from cender.geometry.midline import bend
from cender.naming.published.clouds import make_starts, straighten_along_x
from cender.naming.published.generalized_mean import Deformation, gaussian_basis, generalized_mean
from cender.naming.published.matching import METHODS, assign_greedily, match

HEAD = np.random.default_rng(0).uniform([-50, -13, -10], [50, 13, 10], (70, 3))
COLOURS = np.random.default_rng(1).random((70, 3))
ROWS = np.arange(70)
seeds = st.integers(0, 999)


def handedness(cloud):
    """The sign of the linear map from HEAD."""
    return np.sign(np.linalg.det(np.linalg.lstsq(HEAD - HEAD.mean(axis=0), cloud)[0]))


@pytest.fixture
def in_place(published):
    return published.model_copy(update={"rolls": 0})


@pytest.mark.parametrize("colours", [None, COLOURS], ids=["positions", "colours"])
@pytest.mark.parametrize("method", METHODS)
def test_a_bent_partial_head_is_named_in_any_orientation(method, colours, published):
    rng, arc = np.random.default_rng(2), np.linspace(-70, 70, 50)
    rows = rng.permutation(70)[:60]
    seen = Rotation.random(None, 3).apply(rng.normal(bend(HEAD, arc, arc / 200), 0.3)) + 200
    own = None if colours is None else rng.normal(colours[rows], 0.05).clip(0, 1)
    found = match(method, HEAD, seen[rows], colours, own, published)
    assert found.costs.shape == (60, 70)
    assert (found.rows == rows).mean() > 0.98
    assert (found.costs.argmin(axis=1) == rows).mean() > 0.98


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_head_is_found_in_a_whole_body(method, published):
    rest = np.random.default_rng(4).uniform([60, -13, -10], [750, 13, 10], (40, 3))
    seen = Rotation.random(None, 5).apply(HEAD)
    found = match(method, np.vstack([HEAD, rest]), seen, None, None, published)
    assert (found.rows == ROWS).mean() > 0.98


@pytest.mark.parametrize("method", ["generalized_mean", "deformable_cpd"])
def test_deformation_follows_what_a_rigid_fit_cannot(method, in_place):
    centres = np.array([[-35.0, 0, 0], [0, 0, 0], [35, 0, 0]])
    seen = HEAD + gaussian_basis(HEAD, centres, 18) @ [[0, 7, 0], [0, -7, 4], [5, 7, 0]]
    assert (match(method, HEAD, seen, None, None, in_place).rows == ROWS).mean() > 0.98
    assert (match("rigid_cpd", HEAD, seen, None, None, in_place).rows == ROWS).mean() < 0.85


@pytest.mark.parametrize("method", METHODS)
def test_an_indexed_colour_only_takes_its_own(method, in_place):
    theirs, own = np.eye(3)[ROWS % 2], np.eye(3)[ROWS % 2]
    own[[0, 1]], own[2] = own[[1, 0]], [0, 0, 1]
    rows = match(method, HEAD, HEAD + 1, theirs, own, in_place).rows
    assert rows[0] == 1 and rows[1] in (0, 2) and rows[2] == -1
    assert list(rows[3:]) == list(ROWS[3:])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("factors", [(1, 0, 0), (1, 1, 0), (1000, 1000, 1000), (1e-3, 1e-3, 1e-3)])
def test_a_cloud_that_is_no_head_gives_numbers(method, factors, published):
    quick = published.model_copy(update={"rolls": 1})
    assert np.isfinite(match(method, HEAD, HEAD[:9] * factors, None, None, quick).costs).all()


@pytest.mark.parametrize(
    ("method", "positions", "colours", "message"),
    [
        ("icp", HEAD, None, "icp is unknown"),
        ("rigid_cpd", HEAD[:3], None, "at least 4"),
        ("rigid_cpd", HEAD[:, :2], None, "x, y and z"),
        ("rigid_cpd", HEAD, COLOURS * 255, "from 0 to 1"),
        ("rigid_cpd", HEAD, COLOURS * np.nan, "from 0 to 1"),
        ("rigid_cpd", HEAD, COLOURS[:, :2], "same channels"),
        ("rigid_cpd", HEAD, COLOURS[:9], "each neuron"),
    ],
)
def test_bad_input_is_refused(method, positions, colours, message, published):
    with pytest.raises(CenderError, match=message):
        match(method, HEAD, positions, COLOURS, colours, published)


@pytest.mark.parametrize("gamma", [-6, -2.5])
def test_the_loss_is_equation_4(gamma):
    points, same = HEAD[:9] + 1, ROWS[:9, None] % 3 == ROWS % 3
    expected = sum(
        np.mean(row[own] ** gamma) ** (1 / gamma)
        for row, own in zip(cdist(points, HEAD), same, strict=True)
    )
    weights = same / same.sum(axis=1, keepdims=True)
    assert generalized_mean(points, HEAD, weights, gamma, 0)[0] == pytest.approx(expected)


def test_the_gradient_is_that_of_the_loss(published):
    weights = np.full((12, 70), 1 / 70)
    deformation = Deformation(HEAD[:12], HEAD, weights, published.generalized_mean)
    vector = np.random.default_rng(6).normal(deformation.start)
    numeric = approx_fprime(vector, lambda vector: deformation.loss(vector, 2)[0], 1e-6)
    assert deformation.loss(vector, 2)[1] == pytest.approx(numeric, abs=1e-4)


def test_greedy_takes_the_cheapest_pair_even_if_the_total_suffers():
    assert list(assign_greedily(np.array([[1, 2], [2, 99], [3, 100]]))) == [0, 1, -1]


@pytest.mark.slow
@given(seeds)
def test_no_start_is_a_mirror_image(seed):
    seen = Rotation.random(None, seed).apply(HEAD)
    assert pdist(to_principal_axes(seen)) == pytest.approx(pdist(HEAD))
    assert {handedness(pose) for pose in make_starts(HEAD, straighten_along_x(seen), 3)} == {1}
