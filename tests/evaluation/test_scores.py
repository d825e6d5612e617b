import numpy as np
import pandas as pd
import pytest

import cender
from cender.core.types import Points
from cender.evaluation.scores import (
    calibration_error,
    rename_answers,
    score_answers,
    score_mutual_neighbours,
    score_traces,
)


def table(*rows):
    return pd.DataFrame([[t, i, x, 0, 0] for t, i, x in rows], columns=["t", "id", *"xyz"])


LABELS = table((0, 1, 0), (0, 2, 10), (0, 3, 20), (0, -1, 30), (1, 1, 0))


def test_scores_count_misses_false_alarms_and_wrong_ids_in_labelled_volumes_only():
    found = table((0, 1, 1), (0, 3, 11), (0, 2, 24), (0, 9, 30), (7, 1, 0))
    scores = cender.evaluate(found, labels=LABELS)
    assert scores["volumes"] == 2
    assert (scores["precision_centres"], scores["recall_centres"]) == (3 / 4, 3 / 5)
    assert scores["f1_centres"] == pytest.approx(2 / 3)
    assert (scores["top1"], scores["end_to_end"]) == (1 / 2, 1 / 4)


def test_renaming_is_one_to_one_and_once_for_the_recording():
    found = table((0, 70, 0), (0, 80, 10), (0, -1, 20), (1, 80, 0))
    assert cender.evaluate(found, labels=LABELS)["end_to_end"] == 0
    assert cender.evaluate(found, labels=LABELS, evaluation={"rename": True})["end_to_end"] == 2 / 4


def test_boxes_give_2d_and_3d_f1():
    columns = ["t", "id", "x0", "y0", "x1", "y1", "z"]
    labels = pd.DataFrame([[0, 1, 0, 0, 3, 3, z] for z in np.arange(4) * 1.5], columns=columns)
    scores = cender.evaluate(labels.assign(id=[1, 1, 2, 2]), labels=labels)
    assert (scores["f1_2d"], scores["f1_3d"]) == (1, pytest.approx(2 / 3))


def test_mutual_scores_pair_nearest_neighbours_at_any_distance():
    # 1 and 38 are hits; 2 loses the label at 0 to 1; 14 takes the label at 10 and leaves 20.
    found = table((0, -1, 1), (0, -1, 2), (0, -1, 14), (0, -1, 38))
    scores = cender.evaluate(found, labels=LABELS)
    assert scores["mutual_true_positive_rate"] == 3 / 5
    assert scores["mutual_false_positive_rate"] == 1 / 5
    assert scores["mutual_false_negative_rate"] == 2 / 5
    assert (scores["mutual_f_measure"], scores["mutual_accuracy"]) == (6 / 9, 3 / 6)


def test_mutual_scores_of_nothing_are_zero():
    nothing = Points.unidentified(np.empty((0, 3)))
    assert set(score_mutual_neighbours([(nothing, nothing)]).values()) == {0}


def test_a_neuron_without_a_trace_counts_as_uncorrelated_and_a_constant_one_not_at_all():
    rise = np.arange(5.0)
    activity = pd.DataFrame({0: rise, 1: rise, 2: -rise, 3: 0 * rise})
    traces = pd.DataFrame({0: [0, np.nan, 4, 6, 8], 3: rise, 9: rise})
    assert score_traces(traces, activity) == {"trace_correlation": 0}
    assert score_traces(traces, activity[[0, 1, 3]]) == pytest.approx({"trace_correlation": 0.5})
    assert score_traces(traces, activity[[3]]) == {}


def test_errors_in_different_bins_do_not_cancel():
    confidence, right = np.array([0.25] * 4 + [0.75] * 4), np.array([1, 1, 0, 0, 1, 1, 0, 0])
    assert calibration_error(confidence, right) == pytest.approx(0.25)


def test_an_unassigned_point_is_wrong_and_an_answer_that_cannot_be_checked_is_left_out():
    rows = [(0, 1, 1, 1), (0, 2, -1, np.nan), (0, -1, 2, 0.5), (0, -1, 3, 0.9), (1, 1, 1, 1)]
    scores = score_answers(pd.DataFrame(rows, columns=["t", "id", "given", "confidence"]))
    assert scores == pytest.approx(
        {"accuracy": 2 / 3, "poor_volumes": 0.5, "calibration_error": 0.5 / 3}
    )


def test_renaming_is_one_to_one_for_the_whole_recording():
    answers = pd.DataFrame({"id": [5, 5, 5, 6, 6], "given": [0, 0, 5, 1, -1]})
    assert list(rename_answers(answers)["given"] == answers["id"]) == [
        True,
        True,
        False,
        True,
        False,
    ]
