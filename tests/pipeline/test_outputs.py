import pytest

from cender import CenderError
from cender.pipeline.outputs import OutputFolder
from tests.helpers import contents


def write(path, job="a", names=("x.csv",), inputs=(), overwrite=False, fail=False):
    with OutputFolder(path, "results.yaml", names, {}, job, inputs, overwrite).writing() as folder:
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


def test_overwriting_clears_stale_results_and_nothing_else(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    write(tmp_path, names=("x.csv", "y.csv"))
    write(tmp_path, "b", overwrite=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "notes.txt",
        "results.yaml",
        "x.csv",
    ]


def test_an_input_is_never_replaced(tmp_path):
    (tmp_path / "x.csv").write_text("labels")
    with pytest.raises(CenderError, match="is an input"):
        write(tmp_path, inputs=[tmp_path / "x.csv"], overwrite=True)


def test_a_manifest_cannot_name_files_outside_its_folder(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/results.yaml").write_text("format_version: 1\nfiles: {../keep.txt: abc}")
    (tmp_path / "keep.txt").write_text("mine")
    write(tmp_path / "out", overwrite=True)
    assert (tmp_path / "keep.txt").exists()


def test_out_must_be_a_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(CenderError, match="not a folder"):
        write(tmp_path / "file/inside")
