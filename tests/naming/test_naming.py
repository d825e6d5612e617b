import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_t

from cender.core.types import Points
from cender.geometry.midline import bend, straighten_in_any_plane
from cender.naming.alignment import align_cells, is_mirror_image, pool_positions, prefer_mean
from cender.naming.atlas import clean_names, find_twins
from cender.naming.decision import NameScores, choose_names
from cender.naming.heads import MIRROR, Head, measure_brightness, normalise_colours
from cender.naming.same_animal import match_same_animal
from cender.naming.variation import T_DEGREES, Variation
from tests.helpers import VOXEL, blobs
from tests.naming.animals import XYZ, draw_head

seeds = st.integers(0, 10**6)


def bent(body, curvature):
    arc = np.linspace(-150, 150, 101)
    return bend(body, arc, curvature * arc)


@given(seeds)
def test_straightening_ignores_the_orientation_and_keeps_the_handedness(seed):
    body = np.random.default_rng(seed).normal(0, [30, 7, 6], (100, 3))
    curved = bent(body, 0.012)
    straight = straighten_in_any_plane(Rotation.random(random_state=seed).apply(curved) + 50)
    np.testing.assert_allclose(straight, straighten_in_any_plane(curved), atol=1e-6)
    assert is_mirror_image(straight * MIRROR, body)
    assert not is_mirror_image(straight, body)


@given(seeds)
def test_each_cell_is_predicted_as_if_it_were_unseen(seed):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(6, 3, 3))
    noise = roots @ roots.mT + np.eye(3)
    model = Variation(rng.normal(size=(6, 3)), rng.normal(size=(6, 3, 4)), noise)
    values, weights = rng.normal(0, 3, (6, 3)), rng.uniform(0, 2, 6)
    expected = model.predict_from_others(values, weights)
    unseen = np.where(np.arange(6) == 2, 0, weights)
    np.testing.assert_allclose(expected.mean[2], model.denoise(values, unseen)[2], atol=1e-8)
    np.testing.assert_allclose(
        expected.scatter[2], model.predict_from_others(values, unseen).scatter[2]
    )
    reference = multivariate_t(expected.mean[2], expected.scatter[2], T_DEGREES).logpdf(values)
    np.testing.assert_allclose(
        expected.log_density(expected.squared_distances(values))[:, 2], reference
    )


@given(seeds)
def test_levels_ignore_a_channels_gain_and_offset(seed):
    rng = np.random.default_rng(seed)
    colours = rng.lognormal(5, 1, (50, 3))
    other = colours * rng.uniform(1e-4, 50, 3) + rng.uniform(-400, 400, 3)
    np.testing.assert_allclose(normalise_colours(other), normalise_colours(colours), atol=1e-6)


@given(seeds, st.integers(1, 12))
def test_no_name_is_used_twice_and_given_ones_stay(seed, count):
    rng, cells = np.random.default_rng(seed), np.array([*"ABCDEFG"], object)
    probabilities = rng.dirichlet(np.ones(len(cells)), count)
    own = np.array(["b", *[""] * (count - 1)], object)
    answers = choose_names(NameScores(probabilities, probabilities), cells, own)
    assert (answers.names[0, 0], answers.confidence[0, 0]) == ("b", 1)
    assert "B" not in answers.names
    chosen = [name for name in answers.names[:, 0] if name]
    assert len(set(chosen)) == len(chosen) == min(count, len(cells))
    for names, confidence in zip(answers.names[1:], answers.confidence[1:], strict=True):
        assert len(set(names)) == 5
        assert (np.diff(confidence[1:]) <= 0).all()


def test_names_are_spelled_one_way_and_doubtful_ones_do_not_count():
    names = [" aval", "VB02", "VD10", "RIS?", "ALA", "ala", ""]
    assert list(clean_names(names)) == ["AVAL", "VB2", "VD10", "", "", "", ""]
    assert list(find_twins(["AVAL", "AVL", "AQR", "AVAR"])) == [3, 1, 2, 0]


def test_a_colour_is_read_at_its_own_nucleus():
    centres = np.array([[4.0, 9, 3], [12, 3, 6]])
    volume = blobs((7, 50, 60), centres, [1000, 200], offset=0.0).astype(np.uint16)
    first, second, beside = measure_brightness(volume, VOXEL, np.vstack([centres, [4, 3, 3]]), 1)
    assert (first / second, beside) == (pytest.approx(5, rel=0.05), 0)


def test_pooling_averages_postures_and_noise_away():
    rng, body = np.random.default_rng(0), draw_head(0, turned=False)[XYZ].to_numpy()
    volumes = []
    for t in range(30):
        ids = rng.permutation(len(body))[:130]
        turn = Rotation.from_euler("z", t)
        volumes.append(
            Points(turn.apply(bent(rng.normal(body, 1), rng.normal(0, 0.006)))[ids], ids)
        )
    pooled = pool_positions(volumes, np.arange(len(body)))
    errors = align_cells(pooled, straighten_in_any_plane(body)) - straighten_in_any_plane(body)
    assert np.median(np.linalg.norm(errors, axis=1)) < 0.48


def test_the_mean_image_places_the_ids_that_it_has_unless_they_were_edited():
    rng, body = np.random.default_rng(0), draw_head(0, turned=False)[XYZ].to_numpy()
    straight = straighten_in_any_plane(body)
    pooled, in_mean = rng.normal(straight, 1), body[:, [1, 2, 0]] + 50
    in_mean[0], in_mean[1] = np.nan, in_mean[1] + 20
    placed = prefer_mean(pooled, in_mean)
    np.testing.assert_array_equal(placed[:2], pooled[:2])
    assert np.median(np.linalg.norm(placed - straight, axis=1)) < 0.5
    np.testing.assert_array_equal(prefer_mean(pooled, rng.permutation(in_mean)), pooled)


def unnamed(positions):
    return Head(positions, None, np.full(len(positions), "", object))


@pytest.mark.parametrize("hand", [1, MIRROR], ids=["same", "mirrored"])
def test_the_same_animal_is_matched_in_another_posture(hand):
    body = draw_head(1, turned=False)[XYZ].to_numpy()
    tracked = bent(np.random.default_rng(1).normal(body, 0.5), 0.008)[:120] * hand
    probabilities, warnings = match_same_animal(unnamed(tracked), unnamed(body[10:]))
    assert (probabilities[10:].argmax(axis=1) == np.arange(110)).mean() > 0.99
    assert np.median(probabilities[10:].max(axis=1)) > 0.99
    assert not warnings


def test_another_animal_is_not_matched_with_confidence():
    probabilities, warnings = match_same_animal(
        *(unnamed(draw_head(seed)[XYZ].to_numpy()) for seed in (2, 3))
    )
    assert probabilities.max() < 0.05
    assert "same animal" in warnings[0]
