from pathlib import Path

import pytest

from cender import CenderError
from cender.io.manifests import read_manifest
from cender.store.folders import claim_folder
from cender.store.outputs import OutputFolder
from tests.helpers import contents


def write(path, job="a", names=("x.csv",), inputs=(), overwrite=False, fail=False, verb="run"):
    checked = path, "results.yaml", names, {"command": verb}, job, inputs, overwrite
    with claim_folder(path), OutputFolder(*checked).writing() as folder:
        for name in names:
            (folder / name).write_text(job)
        if fail:
            raise OSError("disk full")


def test_a_failure_leaves_no_folder_and_harms_no_earlier_one(tmp_path):
    with pytest.raises(OSError, match="disk full"):
        write(tmp_path / "new/deep", fail=True)
    assert not list(tmp_path.iterdir())
    write(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(OSError, match="disk full"):
        write(tmp_path, "b", overwrite=True, fail=True)
    assert contents(tmp_path) == before


def test_only_the_same_job_may_replace_unedited_files(tmp_path):
    write(tmp_path)
    write(tmp_path)
    with pytest.raises(CenderError, match="overwrite=true"):
        write(tmp_path, "b")
    (tmp_path / "x.csv").write_text("corrected")
    with pytest.raises(CenderError, match=r"x\.csv is from another command or was edited"):
        write(tmp_path)


def test_an_input_is_never_replaced(tmp_path):
    (tmp_path / "x.csv").write_text("labels")
    with pytest.raises(CenderError, match="is an input"):
        write(tmp_path, inputs=[tmp_path / "x.csv"], overwrite=True)


def test_out_must_be_a_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(CenderError, match="not a folder"):
        write(tmp_path / "file/inside")


def test_overwriting_never_removes_or_strands_files_that_the_command_does_not_write(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    write(tmp_path, names=("x.csv", "y.csv"))
    before = contents(tmp_path)
    with pytest.raises(CenderError, match=r"y\.csv, from `cender run`, would no longer fit"):
        write(tmp_path, "b", overwrite=True, verb="track")
    assert contents(tmp_path) == before
    write(tmp_path, "b", ("x.csv", "y.csv"), overwrite=True)
    assert [(tmp_path / name).read_text() for name in ("notes.txt", "y.csv")] == ["mine", "b"]


def test_new_files_can_be_added_to_another_commands_folder(tmp_path):
    write(tmp_path)
    for _ in range(2):
        write(tmp_path, "b", ("y.csv",), inputs=[tmp_path / "x.csv"], verb="extract")
    write(tmp_path)
    manifest = read_manifest(tmp_path / "results.yaml")
    assert (manifest["job"], manifest["added"]["extract"]["job"]) == ("a", "b")
    assert (tmp_path / "y.csv").read_text() == "b"
    with pytest.raises(CenderError, match="overwrite=true"):
        write(tmp_path, "c", ("y.csv",), verb="extract")
    with pytest.raises(CenderError, match="would no longer fit"):
        write(tmp_path, "c", overwrite=True)


@pytest.mark.parametrize("moves", range(4))
def test_a_stop_between_any_two_moves_is_made_good_by_the_next_command(
    tmp_path, monkeypatch, moves
):
    names, move, left = ("x.csv", "y.csv"), Path.replace, iter(range(moves))
    write(tmp_path / "whole", "b", names)
    write(tmp_path / "cut", "a", names)

    def stopping(source, target):
        if next(left, None) is None:
            raise KeyboardInterrupt
        move(source, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", stopping)
        write(tmp_path / "cut", "b", names, overwrite=True)
    assert (tmp_path / "cut/results.yaml").exists() == (moves == 0)
    write(tmp_path / "cut", "b", names, overwrite=moves == 0)
    assert contents(tmp_path / "cut") == contents(tmp_path / "whole")
