from itertools import product

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from cender.core.types import VoxelSize
from cender.tracking.chain.candidates import Candidates, ConfidenceMap
from cender.tracking.chain.curve import curvatures, order_chain
from cender.tracking.chain.matching import (
    link_costs,
    match_by_triplets,
    power_method,
    tensor_product,
)
from cender.tracking.chain.motion import Chain
from tests.tracking.chain.scenes import AS_PUBLISHED, PIXEL, ROW, changed, picture

seeds = st.integers(0, 10**6)


def score(links, alpha):
    """Eq 4."""
    triplets = "nab,nbc,na,nb,nc->"
    return np.einsum(triplets, links[:-1], links[1:], alpha[:-2], alpha[1:-1], alpha[2:])


def arc(radius, count, rng, turn=2.0):
    angles = np.cumsum(rng.uniform(0.4, 1.6, count)) * turn / count + rng.uniform(0, 7)
    return radius * np.exp(1j * angles)


@pytest.mark.parametrize("voxel", [PIXEL, VoxelSize(0.5, 0.5, 1), VoxelSize(1, 2.5, 1)])
def test_candidates_are_the_blobs_dim_or_bright(chain, voxel):
    places = ROW + 0.7 - 0.4j
    image = picture(places, [900, 900, 150, 60, 300, 300], voxel=voxel)[0]
    found = ConfidenceMap(image, voxel, ROW, 30, chain.candidates).find_candidates()
    brightest = found.points[np.argsort(-found.contrast)[:6]]
    assert np.abs(np.sort(brightest) - places).max() < 0.6


def test_candidates_in_a_real_frame_lie_along_its_cord(chain, data):
    image = tifffile.imread(data / "camera/ventralcord_low_snr.tif", key=0)
    settings = changed(chain, candidates={"sigma": 1.25, "bandwidth": 1.25}).candidates
    found = ConfidenceMap(
        image, VoxelSize(0.3, 0.3, 1), np.zeros(1), 200, settings
    ).find_candidates()
    cord = found.points[np.argsort(-found.contrast)[:8]]
    line = np.polyval(np.polyfit(cord.real, cord.imag, 1), cord.real)
    assert np.ptp(cord.real) > 115 and np.abs(cord.imag - line).max() < 1


def test_the_published_costs_are_those_of_equations_2_and_3(chain):
    settings = changed(chain, **AS_PUBLISHED)
    triplets = changed(settings.triplets, sigma_r=0.01, sigma_theta=0.1, widening=0)
    before = Chain.from_marks(np.array([0, 10j]), settings.motion)
    options = np.array([[5, 5], [5 + 10j, 5 + 10.2j * np.exp(0.3j)]])
    assert link_costs(before, options, triplets)[0, 0] == pytest.approx([0, 2**2 + 3**2])


@given(seeds, st.integers(3, 8))
def test_the_tensor_product_is_the_gradient_of_the_score(seed, count):
    rng = np.random.default_rng(seed)
    links, alpha = rng.random((count - 1, 3, 3)), rng.random((count, 3))
    steps = np.eye(alpha.size).reshape(-1, count, 3)  # the score is linear in each entry
    gradient = [score(links, alpha + step) - score(links, alpha) for step in steps]
    assert tensor_product(links, alpha).ravel() == pytest.approx(gradient)


@given(seeds, st.integers(3, 12))
def test_the_power_method_never_lowers_the_score(seed, count):
    links, weights = np.random.default_rng(seed).random((count - 1, 4, 4)) ** 6, np.ones((count, 4))
    scores = [score(links, power_method(links, weights, iterations)) for iterations in range(6)]
    assert np.diff(scores).min() > -1e-12 and scores[-1] > scores[0]


def test_five_iterations_find_the_best_of_all_assignments(chain):
    settings, best = changed(chain, **AS_PUBLISHED), 0
    before = Chain.from_marks(ROW[:5], settings.motion)
    assignments = np.eye(3)[list(product(range(3), repeat=5))]
    for rng in np.random.default_rng(0).spawn(20):
        offsets = rng.normal(0, [[0.5], [10], [10]], (5, 3, 2)) @ [1, 1j]
        options = ROW[:5, None] + 8 + rng.permuted(offsets, axis=1)
        links = np.exp(-link_costs(before, options, changed(settings.triplets, widening=0)))
        found = np.eye(3)[power_method(links, np.ones((5, 3)), 5).argmax(axis=1)]
        best += score(links, found) == max(score(links, alpha) for alpha in assignments)
    assert best >= 19


@given(seeds, st.integers(2, 9), st.integers(0, 12), st.booleans())
def test_no_candidate_is_given_twice_or_made_up(chain, seed, count, candidates, published):
    settings = changed(chain, **AS_PUBLISHED) if published else chain
    rng = np.random.default_rng(seed)
    before, places = (rng.integers(0, 30, (n, 2)) @ [1, 1j] for n in (count, candidates))
    offered = Candidates(places, rng.uniform(1, 50, candidates))
    found = match_by_triplets(
        Chain.from_marks(before, settings.motion), before, offered, settings.triplets
    )
    taken = found.points[found.seen]
    assert len(set(taken)) == len(taken) and set(taken) <= set(places)
    assert ((found.confidence >= 0) & (found.confidence <= 1)).all()


@given(seeds, st.floats(100, 1000))
def test_curvature_is_one_over_the_radius_and_changes_sign_with_the_order(seed, radius):
    places = arc(radius, 12, np.random.default_rng(seed), turn=400 / radius)
    inner = curvatures(places)[2:-2]
    assert inner.mean() == pytest.approx(1 / radius, rel=0.07)
    assert inner == pytest.approx(1 / radius, rel=0.35)
    assert curvatures(places[::-1])[::-1] == pytest.approx(-curvatures(places), rel=1e-3)


def test_a_line_has_no_curvature_and_two_places_have_none_to_tell():
    assert curvatures(np.array([0, 11, 50, 200]) * (1 + 2j)) == pytest.approx(0, abs=1e-9)
    assert np.isnan(curvatures(ROW[:2])).all()


@given(seeds, st.integers(2, 30))
def test_shuffled_marks_are_put_in_order_from_the_end_with_the_lower_id(seed, count):
    rng = np.random.default_rng(seed)
    rows, ids = rng.permutation(count), rng.permutation(count) * 7
    order = order_chain(arc(150, count, rng)[rows], ids)
    assert set(np.diff(rows[order])) in ({1}, {-1}) and ids[order[0]] < ids[order[-1]]


def test_the_ids_tell_the_ends_of_a_coil():
    coil = 80 * np.exp(1j * np.array([0, 0.5, 1, 2, 2.5, 3, 3.6, 4.2, 4.8, 5.4, 6.1]))
    rows = np.random.default_rng(0).permutation(len(coil))
    assert list(rows[order_chain(coil[rows], rows)]) == list(range(len(coil)))
