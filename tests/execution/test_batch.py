import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import cender
from cender import CenderError
from cender.cli.main import main
from cender.core.errors import VolumeError
from cender.detection import base
from cender.execution.batch import folder_names
from cender.execution.steps import LocalRunner
from cender.pipeline import extract
from tests.helpers import IN_CHUNKS, tables_in


@pytest.fixture
def unreadable(monkeypatch):
    """The (t, channel) that cannot be read, as on a failing network disk."""
    bad = set()

    def runner(recording, device):
        def read(t, channel):
            if (t, channel) in bad:
                raise OSError("Input/output error")
            return recording.read(t, channel)

        return LocalRunner(replace(recording, read=read), device)

    monkeypatch.setattr("cender.execution.resuming.LocalRunner", runner)
    return bad


def test_unreadable_volumes_are_reported_left_empty_and_tried_again(
    tiny, unbroken, tmp_path, unreadable, capsys
):
    unreadable |= {(1, 0), (2, 0), (4, 1)}
    assert main(["run", f"input={tiny}", f"out={tmp_path}"]) == 1
    assert "3 of the 6 volumes" in (message := capsys.readouterr().err)
    assert "t = 1-2, 4" in message
    assert list(yaml.safe_load((tmp_path / "results.yaml").read_text())["skipped"]) == [1, 2, 4]
    assert set(pd.read_csv(tmp_path / "neurons.csv")["t"]) == {0, 3, 4, 5}
    seen = pd.read_csv(tmp_path / "traces.csv", index_col="t").notna().any(axis=1)
    assert list(seen) == [True, False, False, True, False, True]
    assert "Skipped volumes</th><td>3" in (tmp_path / "report.html").read_text("utf-8")
    unreadable.clear()
    assert main(["run", f"input={tiny}", f"out={tmp_path}", "device=cpu"]) == 0
    assert tables_in(tmp_path) == tables_in(unbroken)


def test_a_refused_volume_leaves_the_others_results_on_the_error(tiny, monkeypatch):
    find, first = base.detect_volume, iter([True])

    def refusing(*arguments):
        if next(first, False):
            raise VolumeError("Too many peaks.")
        return find(*arguments)

    monkeypatch.setattr(base, "detect_volume", refusing)
    with pytest.raises(CenderError, match=r"\(t = 0\).*Too many peaks") as failure:
        cender.detect(tiny, batch_size=1, device="cpu")
    assert set(failure.value.results.neurons["t"]) == {1, 2, 3, 4, 5}


def test_a_recording_without_a_usable_volume_leaves_no_results(tiny, tmp_path, unreadable):
    unreadable |= {(t, 0) for t in range(6)}
    with pytest.raises(CenderError, match=r"No volume .* is usable\. Input/output error"):
        cender.run(tiny, out=tmp_path / "r")
    assert not list(tmp_path.iterdir())


def test_a_recording_without_neurons_does_not_pass_in_silence(caplog):
    assert cender.detect(np.zeros((1, 1, 5, 40, 40)), voxel_size=(0.3, 0.3, 1.5)).neurons.empty
    assert "No neuron was found in the array" in caplog.text


@pytest.mark.slow
def test_a_batch_outlives_any_fault_and_later_does_only_what_is_left(
    tiny, unbroken, tmp_path, monkeypatch, caplog
):
    paths = [shutil.copy(tiny, tmp_path / f"{name}.tif") for name in "abc"]
    measure, seen = extract.measure_chunk, []

    def faulty(*arguments):
        seen.append(Path(arguments[-1].recording.name).stem)
        if seen[-1] == "b" and "c" not in seen:
            raise ZeroDivisionError("a fault of ours")
        return measure(*arguments)

    monkeypatch.setattr(extract, "measure_chunk", faulty)
    with pytest.raises(CenderError, match=r"1 of 3 recordings failed: b\.tif\.$"):
        cender.run(paths, out=tmp_path / "r", **IN_CHUNKS)
    assert "b.tif: a fault of ours" in caplog.text
    assert len(cender.run(paths, out=tmp_path / "r", **IN_CHUNKS)) == 3
    assert "".join(seen) == "aaa" + "b" + "ccc" + "bbb"
    assert [tables_in(tmp_path / "r" / name) for name in "abc"] == [tables_in(unbroken)] * 3


@pytest.mark.parametrize(
    ("sources", "names"),
    [
        (["x/a.tif", "y/b.ome.tif", np.zeros(1)], ["a", "b.ome", "2"]),
        (["mon/w/data.h5", "tue/w/data.h5", "b.h5"], ["mon_w_data", "tue_w_data", "b"]),
        (["mon/Worm.tif", "tue/worm.tif"], ["mon_Worm", "tue_worm"]),
        (["a.tif", "a.h5"], ["a_tif", "a_h5"]),
        (["one/*.tif", "two/*.tif", "three/vol_*.tif"], ["one", "two", "vol"]),
    ],
)
def test_each_recording_gets_a_folder_of_its_own(sources, names):
    assert folder_names(sources) == names


@pytest.mark.parametrize("sources", [[], ["a.tif", "./a.tif"]])
def test_no_recording_or_the_same_twice_is_refused(sources):
    with pytest.raises(CenderError, match="different names"):
        folder_names(sources)


@pytest.mark.slow
def test_a_truncated_file_in_a_folder_of_recordings_costs_only_its_lost_volumes(
    tiny, unbroken, tmp_path, capsys
):
    (day := tmp_path / "day").mkdir()
    whole = tiny.read_bytes()
    (day / "cut.tif").write_bytes(whole[: int(0.75 * len(whole))])
    (day / "empty.tif").touch()
    (day / "whole.tif").write_bytes(whole)
    assert main(["run", f"input={day}/*.tif", f"out={tmp_path / 'r'}", "device=cpu"]) == 1
    assert "2 of 3 recordings failed" in capsys.readouterr().err
    assert tables_in(tmp_path / "r" / "whole") == tables_in(unbroken)
    kept, all_ = pd.read_csv(tmp_path / "r/cut/neurons.csv"), cender.detect(tiny).neurons
    assert kept[["t", *"xyz"]].equals(all_.loc[all_["t"] < 4, ["t", *"xyz"]])
    assert len(pd.read_csv(tmp_path / "r" / "cut" / "traces.csv")) == 6
