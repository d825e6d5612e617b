"""`run` with the trackers that read the images."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tifffile

import cender
from cender.cli.main import main
from cender.core.errors import SkippedVolumesError
from cender.core.types import VoxelSize
from cender.execution import steps
from tests.helpers import blobs, tables_in

PIXEL = VoxelSize(1.5, 1.5, 1.0)
READING = {"axes": "TCYX", "voxel_size": PIXEL}
ROW = np.array([[30.0, 44, 0], [48, 47, 0], [62, 48, 0], [84, 48, 0], [101, 45, 0]])
PLACES = ROW + np.arange(5)[:, None, None] * [1.5, 1, 0]

pytestmark = pytest.mark.parametrize("tracker", ["chain", "mixture"])


@pytest.fixture(scope="module")
def movie():
    """Only the reference channel shows neurons, so the channels cannot be aligned."""
    light = [[blobs((1, 60, 100), it, h, PIXEL, 2.0)[0] for h in (600, 0)] for it in PLACES]
    return np.random.default_rng(0).normal(light, 5)


def marks(t, rows=slice(None)):
    table = pd.DataFrame(PLACES[t, :, :2], columns=["x", "y"])
    return table.assign(t=t, id=10 + table.index).iloc[rows]


def errors_by_volume(results, first=10):
    """The farthest that a neuron is from its place, in each volume."""
    found = results.neurons
    offsets = found[["x", "y", "z"]] - PLACES[found["t"], found["id"] - first]
    return offsets.abs().max(axis=1).groupby(found["t"]).max()


def test_marks_need_only_x_and_y_and_each_warning_comes_once(tracker, movie, tmp_path, caplog):
    marks(0)[["x", "y"]].to_csv(tmp_path / "marks.csv", index=False)
    results = cender.run(movie, neurons=tmp_path / "marks.csv", tracker=tracker, **READING)
    assert len(results.neurons) == 25 and errors_by_volume(results, first=0).max() < 0.1
    assert caplog.text.count("taken as aligned") == 1
    assert "brighter than their surroundings" not in caplog.text


def test_marks_in_mid_recording_are_followed_both_ways_with_their_names(tracker, movie):
    named = marks(2).assign(name=["DD1", "DD2", None, "007", "DD5"])
    results = cender.run(movie, neurons=named, tracker=tracker, **READING)
    assert (
        list(results.neurons["t"]) == sorted([*range(5)] * 5)
        and errors_by_volume(results).max() < 0.1
    )
    assert list(results.neurons["name"]) == ["DD1", "DD2", "", "007", "DD5"] * 5
    assert results.intensities["reference_signal"].to_numpy() == pytest.approx(600, rel=0.15)


def test_marks_in_pixels_get_a_warning(tracker, movie, caplog):
    in_pixels = marks(0).eval("x = x / 1.5").eval("y = y / 1.5")
    cender.run(movie[:2], neurons=in_pixels, tracker=tracker, **READING)
    assert "table.units=voxels" in caplog.text


@pytest.mark.parametrize("given_as", ["neurons", "labels"])
def test_a_later_mark_corrects_its_neuron_from_there_on(tracker, movie, given_as):
    wrong, correction = marks(0), marks(2, [4])
    wrong.loc[4, "y"] += 30
    tables = {"neurons": wrong, "labels": correction}
    if given_as == "neurons":
        tables = {"neurons": pd.concat(tables)}
    off = errors_by_volume(cender.run(movie, tracker=tracker, **tables, **READING))
    assert off[:2].min() > 29 and off[2:].max() < 0.4


def edits(results, t, id, **changes):
    """The viewer's table for one neuron of the results."""
    row = results.neurons.query("t == @t and id == @id")[["t", "id", "x", "y", "z"]]
    defaults = {"checked": 0, "place": "detected", "naming": "given", "labels_format": 1}
    return row.assign(**defaults | changes)


@pytest.mark.slow
def test_a_second_round_of_corrections_keeps_the_first(tracker, movie, tmp_path, monkeypatch):
    monkeypatch.setattr("cender.pipeline.run.render_report", lambda *_: {})
    first = cender.run(movie, neurons=marks(1).assign(name=[*"abcde"]), tracker=tracker, **READING)
    swap = [edits(first, 3, 10).assign(id=11), edits(first, 3, 11).assign(id=10)]
    gone = [edits(first, 2, 12, place="deleted"), edits(first, 0, 13).assign(id=-1)]
    options = {"neurons": first, "labels": pd.concat(swap + gone), "tracker": tracker, **READING}
    second = cender.run(movie, out=tmp_path, **options)
    third = cender.run(movie, neurons=tmp_path, labels=edits(second, 4, 14))
    for results in second, third:
        x = results.neurons.pivot(index="t", columns="id", values="x")
        expected = PLACES[..., 0].copy()
        expected[3:, :2], expected[2, 2], expected[0, 3] = (
            expected[3:, 1::-1].copy(),
            np.nan,
            np.nan,
        )
        assert x.to_numpy() == pytest.approx(expected, abs=0.5, nan_ok=True)
        assert np.isnan(results.traces[12][2]) and set(results.neurons["name"]) == {*"abcde"}
    assert third.marks_used["role"].value_counts().tolist() == [5, 3, 2]
    fourth = cender.run(movie, neurons=tmp_path, labels=edits(second, 1, 14, place="deleted"))
    assert set(fourth.neurons["id"]) == {10, 11, 12, 13}


def test_whole_tracks_are_edited_in_the_marks_or_else_refused(tracker, movie):
    options = {"tracker": tracker, **READING}
    first = cender.run(movie[:2], neurons=marks(0), **options)
    track = {"place": "track", "labels_format": 2}
    swap = edits(first, 1, 10, action="swap", new_id=11, **track)
    labels = pd.concat([swap, edits(first, 1, 12, action="delete", **track)])
    second = cender.run(movie[:2], neurons=first, labels=labels, **options)
    x = second.neurons.pivot(index="t", columns="id", values="x")
    assert list(x) == [10, 11, 13, 14]
    assert x.to_numpy() == pytest.approx(PLACES[:2, [1, 0, 3, 4], 0], abs=0.5)
    with pytest.raises(cender.CenderError, match="cannot swap tracks 10 and 11 from volume 1 on"):
        cender.run(movie[:2], neurons=first, labels=swap.assign(from_t=1), **options)


def test_a_correction_before_the_start_or_by_name_follows_the_same_neurons(tracker, movie, caplog):
    wrong = marks(2).assign(name=[*"abcde"])
    wrong.loc[4, "y"] += 30
    later = pd.concat([marks(3, [4]).assign(name="e"), marks(3, [0])]).assign(id=-1)
    options = {"neurons": pd.concat([wrong, later]), "labels": marks(1, [4]), **READING}
    results = cender.run(movie, tracker=tracker, **options)
    assert len(results.neurons) == 25 and errors_by_volume(results).drop(2).max() < 0.2
    assert "1 mark(s), from t=3, are left out" in caplog.text


@pytest.mark.slow
def test_a_sweep_over_earlier_results_takes_their_trackers_settings(tracker, movie, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", movie[:2, :1].astype(np.float32))
    options = {"neurons": marks(0), "tracker": tracker, "channels": {"activity": None}, **READING}
    cender.run(tmp_path / "a.tif", out=tmp_path / "first", **options)
    varied = {"chain": "tracker.method=choice(hungarian)", "mixture": "tracker.recall=choice(0)"}
    paths = [f"input={tmp_path}/a.tif", f"neurons={tmp_path}/first", f"out={tmp_path}/swept"]
    assert main(["run", "-m", *paths, varied[tracker]]) == 0


def test_an_unreadable_volume_is_passed_over_and_named(tracker, movie, monkeypatch):
    def damaged(recording, device):
        def read(t, channel):
            if t == 2:
                raise OSError("The disk is gone.")
            return recording.read(t, channel)

        return steps.LocalRunner(replace(recording, read=read), device)

    monkeypatch.setattr("cender.execution.resuming.LocalRunner", damaged)
    with pytest.raises(SkippedVolumesError, match=r"\(t = 2\).*disk is gone") as stop:
        cender.run(movie, neurons=marks(0), tracker=tracker, channels={"activity": None}, **READING)
    off, traces = errors_by_volume(stop.value.results), stop.value.results.traces.set_index("t")
    assert list(off.index) == [0, 1, 3, 4] and off.max() < 0.1
    assert list(traces.count(axis=1)) == [5, 5, 0, 5, 5]


def test_a_run_that_stops_after_tracking_resumes_to_the_same_tables(
    tracker, movie, tmp_path, monkeypatch
):
    def stop(*_):
        raise KeyboardInterrupt

    def noting(step, context, perform=steps.Step.run):
        performed.append(step.name)
        return perform(step, context)

    options = {"neurons": marks(0).assign(name=[*"abcde"]), "tracker": tracker, **READING}
    performed = []
    monkeypatch.setattr("cender.pipeline.run.render_report", lambda *_: {})
    cender.run(movie, out=tmp_path / "unbroken", **options)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("cender.pipeline.run.render_report", stop)
        cender.run(movie, out=tmp_path / "resumed", **options)
    monkeypatch.setattr(steps.Step, "run", noting)
    cender.run(movie, out=tmp_path / "resumed", **options)
    assert not performed and tables_in(tmp_path / "resumed") == tables_in(tmp_path / "unbroken")
