import pandas as pd
import pytest

from cender import CenderError
from cender.editing.labels_file import LabelsFile
from tests.helpers import contents
from tests.mistakes import fill_disk


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setattr("pathlib.Path.home", lambda: tmp_path)
    monkeypatch.setattr("tempfile.gettempdir", lambda: str(tmp_path))
    return tmp_path


def rename(session, t, id):
    with session.editing() as editor:
        editor.rename(t, 0, id)


def first_ids(session):
    return [session.editor.neurons(t)[0].id for t in range(3)]


def test_an_edit_is_on_disk_at_once_and_the_results_stay_as_they_were(lab, opened):
    before = contents(lab)
    session = opened()
    session.save()
    assert contents(lab) == before
    rename(session, 1, 500)
    assert first_ids(opened()) == [0, 500, 0]  # although the first was never closed
    with session.editing() as editor:
        editor.undo()
    assert first_ids(opened()) == [0, 0, 0]
    added = {str(name) for name, _ in contents(lab).items() - before.items()}
    assert added - {".first-labels.csv.lock"} == {"first-labels.csv"}


def test_a_failed_save_spoils_nothing_and_keeps_a_copy_until_one_succeeds(lab, opened, home):
    session = opened()
    rename(session, 0, 500)
    before = contents(lab)
    with pytest.MonkeyPatch.context() as patch:
        fill_disk(patch, lab)
        rename(session, 1, 501)
        with pytest.raises(CenderError, match="No space left"):
            session.start_retracking()
    assert contents(lab) == before
    assert not session.would_lose_edits
    assert opened().file.find_backups() == [copy := session.file.backup] == list(home.iterdir())
    assert first_ids(opened(labels=copy)) == [500, 501, 0]
    session.close()
    assert (session.save_error, copy.exists()) == (None, False)
    assert first_ids(opened()) == [500, 501, 0]


def test_with_no_room_anywhere_the_edits_wait_for_another_name(opened, home):
    session = opened()
    with pytest.MonkeyPatch.context() as patch:
        fill_disk(patch, "")
        rename(session, 1, 501)
    assert session.would_lose_edits
    with pytest.raises(CenderError, match="never replaced"):
        session.save_as(session.recording.files[0])
    session.save_as(home / "mine.csv")
    rename(session, 2, 502)
    assert first_ids(opened(labels=home / "mine.csv")) == [0, 501, 502]


def test_two_windows_share_a_table_and_undo_spares_the_others_work(opened):
    one, other = opened(), opened()
    rename(one, 0, 500)
    rename(other, 1, 501)
    rename(other, 0, 600)  # knowingly, as it has taken in 500 by now
    rename(one, 2, 502)
    assert first_ids(one) == first_ids(opened()) == [600, 501, 502]
    assert [change.t for change in one.editor.done] == [2]


def test_two_windows_on_one_volume_both_keep_their_work(opened):
    one, other = opened(), opened()
    rename(one, 0, 500)
    rename(other, 0, 600)
    assert "has changed volume 0" in other.save_error
    assert [first_ids(opened(labels=item))[0] for item in (one.file.path, other.file.backup)] == [
        500,
        600,
    ]
    with other.editing() as editor:
        editor.undo()
    assert (other.save_error, first_ids(other)[0]) == (None, 500)


def test_a_track_edit_is_not_mixed_with_another_windows_edit_of_the_earlier_ids(opened):
    one, other = opened(), opened()
    with one.editing() as editor:
        editor.swap_tracks(0, 10)
    rename(other, 1, 0)
    assert "one of you has edited whole tracks" in other.save_error
    with other.editing() as editor:
        editor.undo()
    assert (other.save_error, first_ids(other)) == (None, [10, 10, 10])


def test_a_table_that_was_spoiled_meanwhile_is_not_replaced(opened):
    rename(session := opened(), 0, 500)
    session.file.path.write_text("my notes")
    rename(session, 1, 501)
    assert session.file.path.read_text() == "my notes"
    assert first_ids(opened(labels=session.file.backup)) == [500, 501, 0]


def test_other_tables_and_results_are_never_taken_as_the_file_to_save_in(lab, opened):
    with pytest.raises(CenderError, match="give it as neurons="):
        opened(labels=lab / "first/neurons.csv")
    for path in (lab / "first", lab / "nowhere/labels.csv"):
        with pytest.raises(CenderError, match="must name a CSV file"):
            opened(labels=path)


def test_a_column_of_the_users_own_is_not_dropped_without_notice(opened):
    rename(session := opened(), 0, 500)
    pd.read_csv(session.file.path).assign(Notes="AVAL?").to_csv(session.file.path, index=False)
    (warning,) = opened().warnings
    assert "removes the column(s) Notes from first-labels.csv" in warning


def test_a_table_saved_by_a_spreadsheet_is_the_same(opened):
    with (session := opened()).editing() as editor:
        editor.delete(0, 1)
        editor.set_checked(1, True)
    table = pd.read_csv(session.file.path).rename(columns=str.upper).convert_dtypes()
    table.iloc[:, ::-1].to_csv(
        session.file.path, sep=";", decimal=",", index=False, encoding="utf-16"
    )
    assert LabelsFile(session.file.path).saved == session.editor.edits


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("deleted", "gone", "place is 'gone'"),
        ("given,1", "given,3", "upgrade cender"),
        ("given", "guessed", "but the row has an id"),
        ("0,detected", "1,detected", "unlike its volume's other rows"),
        ("place", "where", "no column place"),
        ("labels_format", "notes", "no column labels_format"),
        ("\n0,", "\n6,", "has 6 volume"),
    ],
)
def test_a_damaged_table_is_refused(opened, old, new, message):
    with (session := opened()).editing() as editor:
        editor.rename(0, 0, 500)
        editor.delete(0, 1)
    session.file.path.write_text(session.file.path.read_text().replace(old, new))
    with pytest.raises(CenderError, match=message):
        opened()
