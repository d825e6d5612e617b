"""Edits of whole tracks, from the editor through the labels table to the edited neurons."""

import io
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cender import CenderError
from cender.core.edits import ALL_VOLUMES, TrackAction, get_track_edits
from cender.editing.editor import Editor
from cender.editing.session import find_restored_edits
from cender.io.edits import format_edits, read_checked_labels, read_edits
from cender.io.tables import NeuronTables, open_table
from cender.tracking.edits import apply_edits, rows_to_neurons

VOLUMES, IDS = 8, 5
HEADER = "t,id,x,y,z,checked,place,naming,labels_format,action,new_id,from_t,step\n"


def make_tracks(gaps=0.0, spacing=4.0, seed=0):
    """Track i starts at x = spacing * i."""
    random = np.random.default_rng(seed)
    rows = [(t, id, spacing * id, 1.0 + t, 3.0) for t in range(VOLUMES) for id in range(IDS)]
    table = pd.DataFrame(rows, columns=["t", "id", "x", "y", "z"])
    table["confidence"] = random.uniform(0.5, 1, len(table)).round(2)
    return table[random.random(len(table)) >= gaps].reset_index(drop=True)


FIRST = make_tracks()


def editor_of(table=FIRST, edits=None):
    found = {t: rows_to_neurons(table[table["t"] == t]) for t in range(VOLUMES)}
    return Editor(found.__getitem__, edits or {}, table)


def shown(editor):
    return sorted([t, *n.position, n.id] for t in range(VOLUMES) for n in editor.neurons(t))


def listed(table):
    return sorted(table[["t", "x", "y", "z", "id"]].to_numpy().tolist())


def edited(table, edits):
    return apply_edits(NeuronTables(table), edits).tables.neurons


def parse(text):
    return read_edits(open_table(pd.read_csv(io.StringIO(text))))


def ids_at(editor, x):
    return [row[4] for row in shown(editor) if row[1] == x]


def edit_at_random(editor, random):
    """Make a track edit, and return the rows that it should give, worked out from those shown."""
    rows = shown(editor)
    ids = sorted({row[4] for row in rows} - {-1})
    if len(ids) < 2:
        return rows
    one, other = random.choice(ids, 2, replace=False).tolist()
    kind, start = random.choice([*"drrmmxxsst"]), int(random.integers(1, VOLUMES))
    try:
        if kind == "d":
            editor.delete_track(one)
            return [row for row in rows if row[4] != one]
        if kind == "r":
            editor.rename_track(one, free := min({*range(20)} - {*ids}))
            new, start = {one: free}, 0
        elif kind == "m":
            editor.merge_tracks(one, other)
            now = shown(editor)
            both = {r[0] for r in rows if r[4] == one} & {r[0] for r in rows if r[4] == other}
            lost = [r for r in rows if r[:4] not in [kept[:4] for kept in now]]
            assert sorted(r[0] for r in lost if r[4] in (one, other)) == sorted(both)
            rows, new, start = (
                [r for r in rows if r not in lost or r[4] not in (one, other)],
                {other: one},
                0,
            )
        elif kind == "x":
            new = {one: editor.split_track(one, start)}
        else:
            editor.swap_tracks(one, other, start := start * (kind == "t"))
            new = {one: other, other: one}
    except CenderError:
        return rows
    return [[*row[:4], new.get(row[4], row[4]) if row[0] >= start else row[4]] for row in rows]


def edit_a_volume(editor, random):
    t, index, id = (int(random.integers(limit)) for limit in (VOLUMES, 2, IDS))
    edits = {
        "rename": (index, id),
        "delete": (index,),
        "add": ((30 + id, 1, 3), id),
        "set_checked": (True,),
    }
    name = random.choice([*edits])
    with suppress(CenderError, IndexError):
        getattr(editor, name)(t, *edits[name])


@pytest.mark.parametrize("seed", range(8))
def test_a_chain_of_edits_gives_the_same_from_the_first_results_and_each_later_one(seed, caplog):
    random = np.random.default_rng(seed)
    results = [make_tracks(random.choice([0, 0.3, 0.6]), random.choice([1.5, 4]), seed)]
    editor = editor_of(results[0])
    for _ in range(3):
        for _ in range(random.integers(1, 4)):
            expected = edit_at_random(editor, random)
            assert shown(editor) == expected
        results.append(edited(results[-1], editor.edits))
        editor = editor_of(results[-1], editor.edits)
        assert shown(editor) == expected
    assert (edits := parse(format_edits(editor.edits))) == editor.edits
    assert [listed(edited(table, edits)) for table in results] == [expected] * len(results)
    assert not caplog.text


@pytest.mark.parametrize("seed", range(6))
def test_track_edits_among_edits_of_volumes_do_what_they_say_and_are_undone_singly(seed):
    random = np.random.default_rng(seed)
    editor = editor_of(first := make_tracks(0.2, seed=seed))
    states = {0: shown(editor)}
    for _ in range(8):
        edit_a_volume(editor, random)
        states[len(editor.done)] = shown(editor)
        expected = edit_at_random(editor, random)
        states[len(editor.done)] = shown(editor)
        assert shown(editor) == expected
    assert (edits := parse(format_edits(editor.edits))) == editor.edits
    assert listed(second := edited(first, edits)) == expected == listed(edited(second, edits))
    while editor.done:
        editor.undo()
        assert shown(editor) == states[len(editor.done)]
    assert editor.edits == {}
    while editor.undone:
        editor.redo()
    assert (editor.edits, shown(editor)) == (edits, expected)


def test_an_edit_is_a_few_rows_and_leaves_the_ids_as_guesses():
    editor = editor_of()
    editor.swap_tracks(0, 1, 3)
    editor.delete_track(4)
    assert editor.split_track(2, 6) == 5  # the deleted track's number is not used again
    result = apply_edits(NeuronTables(FIRST), editor.edits)
    assert list(editor.edits) == [ALL_VOLUMES]
    assert (result.changed_ids, result.fixed.any()) == (set(), False)
    assert (result.edited_track_ids, result.deleted_track_ids) == ({0, 1, 2, 5}, {4})
    kept = FIRST.query("id != 4")["confidence"]
    assert result.tables.neurons["confidence"].tolist() == kept.tolist()


def test_a_merge_keeps_the_users_own_neuron_or_else_the_surer_one():
    editor = editor_of(FIRST.assign(confidence=np.where(FIRST["id"] == 0, 0.7, FIRST["t"] / 8)))
    editor.rename(1, 1, 1)
    editor.merge_tracks(0, 1)
    assert [row[1] for row in shown(editor) if row[4] == 0] == [0, 4, 0, 0, 0, 0, 4, 4]


def test_a_swap_is_not_repeated_after_the_neurons_moved_or_its_first_volume_was_corrected():
    editor = editor_of()
    editor.swap_tracks(0, 1, 3)
    editor.swap(3, 0, 1)
    second = edited(FIRST, editor.edits)
    second.loc[second["t"] > 3, "y"] += 0.4
    assert ids_at(editor_of(second, editor.edits), 0) == [0] * 4 + [1] * 4


def test_an_edit_of_other_results_is_left_out_with_a_warning(caplog):
    editor = editor_of()
    editor.delete_track(1)
    for other in (
        FIRST.assign(id=(FIRST["id"] + 2) % IDS),
        FIRST.assign(id=-1, x=FIRST["x"] + 0.3),
    ):
        caplog.clear()
        assert listed(edited(other, editor.edits)) == listed(other)
        assert "are left out" in caplog.text and "delete track 1" in caplog.text
        assert ("remove those rows" in caplog.text) == (other["id"] >= 0).any()


def test_a_neuron_that_had_lost_its_id_outlives_the_track_without_a_warning(caplog):
    editor = editor_of()
    editor.rename(0, 0, 1)
    editor.delete_track(1)
    second = edited(FIRST, editor.edits)
    assert ids_at(editor_of(second, editor.edits), 4) == [-1]
    assert listed(edited(second, editor.edits)) == listed(second)
    assert not caplog.text


def test_new_results_with_a_track_edit_that_was_taken_back_are_noticed():
    editor = editor_of()
    editor.rename_track(0, 9)
    read_early = edited(FIRST, editor.edits)
    editor.delete_track(1)
    submitted, read_late = list(editor.edits.items()), edited(FIRST, editor.edits)
    editor.undo()
    editor.swap_tracks(2, 3)
    for results, restored in ((read_early, []), (read_late, [ALL_VOLUMES])):
        assert find_restored_edits(submitted, editor, editor_of(results, editor.edits)) == restored


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda e: e.rename_track(0, 1), "merge or swap"),
        (lambda e: e.rename_track(0, -1), "whole number"),
        (lambda e: e.merge_tracks(2, 2), "itself"),
        (lambda e: e.split_track(2, 0), "nothing before volume 0"),
        (lambda e: e.delete_track(4), "no track 4"),
        (lambda e: e.rename(0, 0, 4), "Track 4 is deleted; choose another id, such as 5"),
    ],
)
def test_an_impossible_track_edit_changes_nothing(edit, message):
    editor = editor_of()
    editor.delete_track(4)
    before = dict(editor.edits)
    with pytest.raises(CenderError, match=message):
        edit(editor)
    assert (editor.edits, len(editor.done)) == (before, 1)


def test_rows_written_by_hand_apply_in_their_order_and_only_once(caplog):
    rows = (
        "4,0,0,5,3,,track,,2,swap,1,4\n0,1,4,1,3,,Track,,2,Rename,7\n0,2,8,1,3,,track,,2,delete\n"
    )
    editor = editor_of(edits=parse(HEADER + rows))
    assert [ids_at(editor, x) for x in (0, 4, 8)] == [[0] * 4 + [7] * 4, [7] * 4 + [0] * 4, []]
    assert shown(editor_of(edited(FIRST, editor.edits), editor.edits)) == shown(editor)
    assert not caplog.text
    parse(HEADER + rows + "3,2,8,4,3,0,detected,given,2\n")
    assert "deletes track 2, but also gives" in caplog.text


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,1,4,1,3,,track,,2,join,2", "should be delete or rename or swap"),
        ("0,1,4,1,3,,track,,2,swap", "needs a new_id"),
        ("0,1,4,1,3,,track,,2,rename,1", "has already"),
        ("0,,4,1,3,,track,,2,delete", "id is"),
        ("5,1,4,6,3,,track,,2,delete,,5", "empty new_id and from_t"),
        ("0,1,4,1,3,,track,,2,swap,2,5", "before from_t"),
        ("0,1,4,1,3,,track,,2,delete,,,1\n0,2,8,1,3,,track,,2,delete,,,1", "each edit its own"),
        ("0,1,4,1,3,0,detected,given,2,delete", "a row with an action needs track"),
    ],
)
def test_a_wrong_row_is_refused(rows, message):
    with pytest.raises(CenderError, match=message):
        parse(HEADER + rows)


def test_only_a_table_with_track_edits_has_the_newer_format():
    editor = editor_of()
    editor.set_checked(0, True)
    old = format_edits(editor.edits)
    editor.delete_track(0)
    versions = [
        pd.read_csv(io.StringIO(text))["labels_format"]
        for text in (old, format_edits(editor.edits))
    ]
    assert [set(column) for column in versions] == [{1}, {2}]
    assert old.startswith(
        Path(__file__).parents[1].joinpath("formats/labels-1/labels.csv").read_text().split()[0]
        + "\n"
    )


def test_the_stored_table_opens():
    sheet = open_table(Path(__file__).parents[1] / "formats/labels-2/labels.csv")
    editor = editor_of(edits=read_edits(sheet))
    assert {edit.action for edit in get_track_edits(editor.edits)} == {*TrackAction}
    assert [ids_at(editor, x) for x in (0, 4, 16)] == [[0] * 3 + [1] * 5, [1] * 3 + [0] * 5, []]
    assert [row[4] for row in shown(editor) if row[1] in (8, 12)] == [2] * 6 + [5] * 2
    assert sorted(read_checked_labels(sheet).neurons["id"]) == [0, 1, 2]
