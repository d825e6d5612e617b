import numpy as np
import pytest

from cender import CenderError
from cender.editing.review import ReviewQueue
from tests.mistakes import SWAPPED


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
