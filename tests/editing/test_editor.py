import inspect
import io
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cender import CenderError
from cender.core.edits import IdSource, Neuron, Origin
from cender.editing.editor import Editor
from cender.io.edits import format_edits, read_checked_labels, read_edits
from cender.io.tables import NeuronTables, open_table
from cender.tracking.edits import apply_edits, rows_to_neurons

TIMES = (0, 1, 2)  # the last has no neurons
FOUND = pd.DataFrame(
    [(t, id, 4.0 * row, 1.0, 3.0, 0.9) for t in (0, 1) for row, id in enumerate([0, 1, -1, 3])],
    columns=["t", "id", "x", "y", "z", "confidence"],
)

index, some_id = st.integers(0, 20), st.integers(-1, 5)
# On, beside and between the neurons, so that edits collide.
spot = st.tuples(st.sampled_from([0, 0.01, 1, 2, 4, 4.5, 8, 9.12345]), st.just(1), st.just(3))
vector = st.tuples(st.integers(-2, 2), st.integers(-2, 2))
step = st.tuples(
    st.sampled_from(TIMES),
    st.one_of(
        st.tuples(st.just("add"), spot, some_id),
        st.tuples(st.just("move"), index, spot),
        st.tuples(st.just("delete"), index),
        st.tuples(st.just("rename"), index, some_id),
        st.tuples(st.just("swap"), index, index),
        st.tuples(st.just("reshape"), index, st.sampled_from([0, 0.02, 0.3])),
        st.tuples(st.just("set_checked"), st.booleans()),
        st.tuples(st.just("set_axes"), vector, vector, vector),
        st.tuples(st.sampled_from(["revert", "undo", "redo"])),
    ),
)
steps = st.lists(step, min_size=8, max_size=30)


def editor_of(table=FOUND, edits=None):
    found = {t: rows_to_neurons(table[table["t"] == t]) for t in TIMES}
    return Editor(found.__getitem__, edits or {})


def apply(editor, t, action):
    name, *arguments = action
    neurons, indices = editor.neurons(t), {"move": 1, "delete": 1, "rename": 1, "reshape": 1}
    if count := indices.get(name, 2 * (name == "swap")):
        if not neurons:
            return
        arguments[:count] = [item % len(neurons) for item in arguments[:count]]
    if name == "reshape":
        centre = np.add(neurons[arguments[0]].position, [0, arguments[1], 0])
        arguments = [{arguments[0]: (centre, (900.0, 1.0, 0.0, 0.0, 1.0, 0.0, 2.0))}]
    with suppress(CenderError):
        getattr(editor, name)(*([] if name in ("undo", "redo") else [t]), *arguments)


def after(steps):
    editor = editor_of()
    for t, action in steps:
        apply(editor, t, action)
    return editor


def sheet_of(edits):
    return open_table(pd.read_csv(io.StringIO(format_edits(edits))))


def ids(editor, t=0):
    return [neuron.id for neuron in editor.neurons(t)]


@given(steps)
def test_undo_and_redo_retrace_every_state(steps):
    editor, states = editor_of(), [{}]
    for t, action in steps:
        depth = len(editor.done)
        apply(editor, t, action)
        if action[0] != "redo" and len(editor.done) > depth:
            assert not editor.undone
            states[depth + 1 :] = [dict(editor.edits)]
        assert editor.edits == states[len(editor.done)]
    for _ in (reached := list(editor.done)):
        editor.undo()
        assert editor.edits == states[len(editor.done)]
    assert editor.edits == {}
    for _ in reached:
        editor.redo()
        assert editor.edits == states[len(editor.done)]


@given(steps)
def test_no_volume_ever_has_an_id_twice(steps):
    editor = editor_of()
    for t, action in steps:
        apply(editor, t, action)
        named = [id for id in ids(editor, t) if id >= 0]
        assert len(named) == len(set(named))


@pytest.mark.slow
@given(steps)
def test_the_table_gives_back_the_edits_and_only_checked_volumes_are_labels(steps):
    editor = after(steps)
    assert read_edits(sheet_of(editor.edits)) == editor.edits
    checked = {t for t, volume in editor.edits.items() if volume.checked}
    if not checked:
        with pytest.raises(CenderError, match="no checked volume"):
            read_checked_labels(sheet_of(editor.edits))
        return
    labels = read_checked_labels(sheet_of(editor.edits)).neurons.to_numpy().tolist()
    shown = [(t, n) for t in checked for n in editor.neurons(t)]
    assert sorted(labels) == sorted(
        [t, n.id if n.has_fixed_id else -1, *n.position] for t, n in shown
    )


@settings(max_examples=15)
@given(steps, steps)
def test_the_tracker_gets_what_is_shown_from_the_first_results_or_from_later_ones(early, late):
    def rows(table):
        return sorted(table[["t", "x", "y", "z", "id"]].to_numpy().tolist())

    editor = after(early)
    second = apply_edits(NeuronTables(FOUND), editor.edits).tables.neurons
    assert rows(second) == sorted([t, *n.position, n.id] for t in TIMES for n in editor.neurons(t))
    assert rows(apply_edits(NeuronTables(second), editor.edits).tables.neurons) == rows(second)

    editor = editor_of(second, editor.edits)
    for t, action in late:
        if action[0] != "revert":  # which cannot take back what the results already hold
            apply(editor, t, action)
    places = [
        [row[:4] for row in rows(apply_edits(NeuronTables(table), editor.edits).tables.neurons)]
        for table in (FOUND, second)
    ]
    assert places[0] == places[1]


def test_an_id_that_is_given_is_taken_from_its_holder():
    editor = editor_of()
    editor.rename(0, 2, 3)
    assert ids(editor) == [0, 1, 3, -1]
    editor.swap(0, 0, 2)
    editor.add(0, (20, 1, 3), 1)
    assert ids(editor) == [3, -1, 0, -1, 1]
    assert ids(editor, 1) == [0, 1, -1, 3]


def test_only_checking_turns_guesses_into_labels_and_unchecking_turns_them_back():
    editor = editor_of()
    editor.rename(0, 0, 7)
    editor.reshape(0, {1: ((4.4, 1, 3), (9, 1, 0, 0, 1, 0, 1))})
    assert pd.read_csv(io.StringIO(format_edits(editor.edits)))["id"].dropna().tolist() == [7]
    editor.set_checked(0, True)
    assert sorted(read_checked_labels(sheet_of(editor.edits)).neurons["id"]) == [-1, 1, 3, 7]
    editor.set_checked(0, False)
    assert [neuron.id for neuron in editor.neurons(0) if neuron.has_fixed_id] == [7]
    assert sorted(ids(editor)) == [-1, 1, 3, 7]


def test_a_neuron_added_beside_a_detection_does_not_replace_it():
    editor = editor_of()
    editor.add(0, (0.8, 1, 3))
    editor.move(0, 1, (8.5, 1, 3))
    assert sorted(n.position[0] for n in editor.neurons(0)) == [0, 0.8, 8, 8.5, 12]


def test_edits_find_their_neurons_among_another_detectors():
    editor = editor_of()
    editor.rename(0, 0, 7)
    editor.delete(0, 1)
    editor.move(0, 2, (12.6, 1, 3))
    other = editor_of(FOUND.assign(x=FOUND["x"] + 0.3), editor.edits)
    assert [(n.position[0], n.id) for n in other.neurons(0)] == [(0, 7), (8.3, -1), (12.6, 3)]


def test_axes_are_made_unit_and_square():
    editor = editor_of()
    editor.set_axes(1, (5, 6), (3, 4), (1, -5))
    assert editor.volume(1).axes == (5, 6, 0.6, 0.8, 0.8, -0.6)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda e: e.add(0, (4, 1, 3)), "very spot"),
        (lambda e: e.move(0, 0, (4, 1, 3.01)), "very spot"),
        (lambda e: e.add(0, (np.nan, 1, 3)), "no position"),
        (lambda e: e.rename(0, 0, -2), "whole number"),
        (lambda e: e.swap(0, 1, 1), "two neurons"),
        (lambda e: e.set_checked(2, True), "no neurons"),
        (lambda e: e.set_axes(0, (1, 1), (0, 0), (0, 1)), "no length"),
        (Editor.undo, "nothing to undo"),
        (Editor.redo, "nothing to redo"),
    ],
)
def test_an_impossible_edit_changes_nothing(edit, message):
    editor = editor_of()
    with pytest.raises(CenderError, match=message):
        edit(editor)
    assert (editor.edits, editor.done) == ({}, [])


def test_the_stored_table_opens():
    edits = read_edits(open_table(Path(__file__).parents[1] / "formats/labels-1/labels.csv"))
    assert [volume.checked for volume in edits.values()] == [False, True]
    assert edits[0].neurons[0] == Neuron((0, 1, 3), 7, Origin.DETECTED, IdSource.GIVEN)
    assert ids(editor_of(edits=edits)) == [7, -1, 1, -1]
    assert edits[0].neurons[1].ellipsoid == (900, 1, 0, 0, 1, 0, 2)
    assert edits[1].axes == (5, 6, 0.6, 0.8, 0.8, -0.6)


def test_editing_needs_no_qt():
    folder = Path(inspect.getfile(Editor)).parent
    sources = "".join(file.read_text("utf-8") for file in folder.glob("*.py"))
    assert not re.search(r"(import|from) (napari|qtpy|PySide|PyQt)", sources)
