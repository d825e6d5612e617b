from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cender import CenderError
from cender.editing.review import ReviewQueue, describe_changes, describe_incomplete_checks
from tests.mistakes import MISSED, SWAPPED


def test_uncertain_ids_come_least_certain_first_and_settled_ones_are_passed(opened):
    session = opened()
    queue, editor = ReviewQueue(session.predictions), session.editor

    def step(direction=1):
        t, index = queue.step(editor, direction)
        return t, editor.neurons(t)[index].id

    assert [step(), step(), step(), step(-1)] == [(1, 130), (SWAPPED, 20), (SWAPPED, 90), (3, 20)]
    editor.set_checked(SWAPPED, True)
    assert [step(), step()] == [(1, 130)] * 2
    editor.rename(1, editor.index_of(1, 130), 130)
    with pytest.raises(CenderError, match="is left"):
        step()


def test_an_uncertain_id_without_a_trace_comes_last(opened):
    session = opened()
    session.predictions.traces[130] = np.nan
    queue = ReviewQueue(session.predictions)
    assert [queue.step(session.editor)[0] for _ in range(3)] == [SWAPPED, SWAPPED, 1]


def test_retracking_names_the_traces_that_came_went_or_changed_much(opened):
    wave = np.sin(np.arange(6.0))
    before = replace(opened().predictions, traces=pd.DataFrame(dict.fromkeys([1, 2, 3, 4], wave)))
    traces = pd.DataFrame({1: 1.1 * wave, 2: -wave, 3: np.r_[np.nan, wave[1:]], 9: wave})
    assert describe_changes(before, before) == ""
    assert describe_changes(before, replace(before, traces=traces)) == (
        "New ids: 9. Removed ids: 4. Much changed traces: 2."
    )


def test_one_new_peak_in_a_long_trace_is_a_large_change(opened):
    wave = np.sin(np.arange(200.0))
    before = replace(opened().predictions, traces=pd.DataFrame({1: wave}))
    after = replace(before, traces=pd.DataFrame({1: wave + 2 * (np.arange(200) == 9)}))
    assert describe_changes(before, after) == "Much changed traces: 1."


def test_a_checked_volume_that_lacks_a_new_id_is_named(opened):
    session = opened()
    after, editor = session.predictions, session.editor
    before = replace(after, traces=after.traces.drop(columns=50))
    editor.set_checked(0, True)
    assert describe_incomplete_checks(before, after, editor) == ""
    editor.set_checked(MISSED, True)
    assert f"volume(s) {MISSED} lack" in describe_incomplete_checks(before, after, editor)
    assert describe_incomplete_checks(after, after, editor) == ""
