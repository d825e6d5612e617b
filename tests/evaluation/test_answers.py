import numpy as np
import pandas as pd
import pytest

from cender.evaluation.scores import calibration_error, rename_answers, score_answers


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
