"""What Windows and macOS do differently, emulated so that it is tested everywhere."""

import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from cender import CenderError
from cender.cli.main import main
from cender.inputs.provenance import candidate_paths, describe_source
from cender.io.manifests import read_manifest, write_manifest
from cender.verbs._arguments import expand_arguments
from tests.helpers import contents
from tests.store.test_outputs import write

ROOT = Path(__file__).parent.parent


def test_a_console_that_lacks_a_letter_still_gets_the_text(monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setattr("cender.cli.main.format_overview", lambda: "ΔR/R0 within 2 µm")
    assert main(["--help"]) == 0
    assert console.buffer.getvalue().decode("cp1252").strip() == "?R/R0 within 2 µm"


def test_a_file_that_excel_holds_is_named_and_the_new_results_survive(tmp_path, monkeypatch):
    write(tmp_path / "held")
    replace = Path.replace

    def refuse(file, target):
        if target.name == "x.csv":
            raise PermissionError(13, "Access is denied")
        return replace(file, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", refuse)
        with pytest.raises(CenderError, match=r"x\.csv cannot be replaced; close any program"):
            write(tmp_path / "held", "b", overwrite=True)
    # Without overwrite, so this passes only if the kept results were moved in first.
    write(tmp_path / "held", "b")
    write(tmp_path / "free", "b")
    assert contents(tmp_path / "held") == contents(tmp_path / "free")


def test_a_drive_without_file_numbers_still_tells_inputs_from_outputs(tmp_path, monkeypatch):
    (tmp_path / "worm.tif").touch()
    write(tmp_path)
    stat = Path.stat

    def unnumbered(path, **options):
        mode, _, *rest = found = stat(path, **options)
        return os.stat_result((mode, 0, *rest), {"st_mtime_ns": found.st_mtime_ns})

    monkeypatch.setattr(Path, "stat", unnumbered)
    write(tmp_path, inputs=[tmp_path / "worm.tif"])
    with pytest.raises(CenderError, match="is an input"):
        write(tmp_path, inputs=[tmp_path / "x.csv"])


def test_paths_recorded_on_windows_are_found_elsewhere(tmp_path):
    (tmp_path / "day 1").mkdir()
    (tmp_path / "results").mkdir()
    (recording := tmp_path.resolve() / "day 1/worm.tif").touch()
    record = read_manifest(ROOT / "tests/formats/2/model/model.yaml")
    record = {"command": "detect", "config": record["config"]}
    inputs = {"input": r"day 1\worm.tif"}
    write_manifest(tmp_path / "results/results.yaml", record | {"inputs": inputs})
    assert recording in candidate_paths(inputs["input"], tmp_path / "results")
    assert Path(expand_arguments("detect", {"config": tmp_path / "results"})["input"]) == recording


def test_a_tables_digest_ignores_the_systems_line_ends(monkeypatch):
    table, digests = pd.DataFrame({"t": [0, 1]}), set()
    for ending in ("\n", "\r\n"):
        monkeypatch.setattr(os, "linesep", ending)
        digests.add(describe_source(table).fingerprint.digest)
    assert len(digests) == 1


@pytest.mark.parametrize("name", [".DS_Store", "Thumbs.db", "desktop.ini"])
def test_looking_into_a_recordings_folder_does_not_change_it(tmp_path, name):
    (tmp_path / "zarr.json").write_text("{}")
    store = type("Store", (), {"files": [tmp_path]})
    before = describe_source(tmp_path, store)
    (tmp_path / name).write_text("icons")
    assert describe_source(tmp_path, store) == before


@pytest.mark.skipif(not (shutil.which("git") and (ROOT / ".git").exists()), reason="needs a clone")
@pytest.mark.parametrize(
    "file", ["scripts/demo.sh", "checkpoints/anatomy.csv", "tests/formats/2/model/model.yaml"]
)
def test_a_clone_with_autocrlf_has_the_same_bytes(file):
    git = ["git", "-c", "core.autocrlf=true", "cat-file"]
    stored, checked_out = (
        subprocess.check_output([*git, form, f"HEAD:{file}"], cwd=ROOT)
        for form in ("blob", "--filters")
    )
    assert b"\n" in stored and checked_out == stored
