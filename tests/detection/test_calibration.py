import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, logit

from cender.detection.calibration import (
    MATCH_RADIUS,
    Calibration,
    Marks,
    choose_threshold,
    fit_calibration,
)
from cender.geometry.assignment import match_most_within


def draw_marks(count, slope, shift):
    rng = np.random.default_rng(0)
    scores = rng.uniform(0.02, 0.98, count)
    hits = rng.random(count) < expit(slope * logit(scores) + shift)
    return Marks(scores, hits, round(1.1 * hits.sum()))


@given(st.integers(0, 999), st.floats(0, 1))
def test_the_hits_above_any_threshold_are_those_that_evaluation_would_count(seed, threshold):
    rng = np.random.default_rng(seed)
    positions, labels = rng.uniform(0, 10, (25, 3)), rng.uniform(0, 10, (15, 3))
    marks = Marks.match(positions, scores := rng.uniform(0.01, 1, 25), labels)
    kept = scores >= threshold
    assert marks.hits[kept].sum() == len(
        match_most_within(positions[kept], labels, MATCH_RADIUS)[0]
    )


def test_the_fit_finds_the_true_chances():
    assert fit_calibration(draw_marks(20_000, 2, -1), Calibration()) == pytest.approx((2, -1), 0.06)


def test_a_few_marks_that_are_all_right_leave_the_fit_near_its_start():
    marks = Marks(np.full(5, 0.9), np.ones(5, bool), 5)
    assert fit_calibration(marks, Calibration(1.5, -0.5)) == pytest.approx((1.5, -0.5), abs=0.3)


def test_labels_that_contradict_the_scores_never_reverse_their_order():
    assert fit_calibration(draw_marks(2000, -2, 0), Calibration()).slope > 0


def test_the_chosen_threshold_is_as_good_as_the_best_of_many():
    marks = draw_marks(20_000, 1.5, -2)
    calibration = fit_calibration(marks, Calibration())
    best = max(marks.measure_f1(calibration, level) for level in np.linspace(0.02, 0.98, 49))
    assert marks.measure_f1(calibration, choose_threshold(marks, calibration)) > best - 0.004
    assert marks.measure_f1(Calibration(), 0.5) < best - 0.03


@given(st.floats(0.3, 3), st.floats(-3, 3), st.floats(0.05, 0.95))
def test_a_calibration_can_be_inverted(slope, shift, score):
    calibration = Calibration(slope, shift)
    assert calibration.invert(calibration(np.array(score))) == pytest.approx(score)


def test_an_uncalibrated_model_keeps_its_scores_up_to_1():
    assert Calibration()(np.array([0.4, 0.9995, 1.7])).tolist() == [0.4, 0.9995, 1]
