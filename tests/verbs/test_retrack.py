import numpy as np
import pandas as pd
import pytest

import cender
from cender import CenderError
from cender.cli.main import main
from cender.editing.editor import Editor
from cender.io.edits import format_edits
from cender.io.manifests import read_manifest
from cender.simulation.worm import degrade_points
from cender.tracking.edits import rows_to_neurons
from cender.verbs.view import open_session
from tests.helpers import contents
from tests.mistakes import FALSE_ONE, MISSED, SWAPPED, XYZ, lab_folder, place, truth


@pytest.fixture
def lab(tmp_path_factory, monkeypatch):
    monkeypatch.chdir(folder := lab_folder(tmp_path_factory))
    return folder


@pytest.fixture(scope="module")
def tracked(worm):
    """As a tracker without faults would have left it."""
    points = degrade_points([worm.truth(t) for t in range(8)], seed=0).reset_index(drop=True)
    return points.assign(confidence=np.where(points["id"] >= 0, 0.97, np.nan))


def editor_of(neurons):
    return Editor(lambda t: rows_to_neurons(neurons[neurons["t"] == t]), {}, neurons)


def saved(editor, folder):
    (folder / "edits.csv").write_text(format_edits(editor.edits))
    return folder / "edits.csv"


@pytest.mark.slow
def test_run_corrects_earlier_results_without_detecting(lab, monkeypatch, caplog):
    session, before = open_session("first"), contents(lab / "first")
    with session.editing() as editor:
        editor.swap(SWAPPED, editor.index_of(SWAPPED, 20), editor.index_of(SWAPPED, 90))
        editor.add(MISSED, place(MISSED, 50))
        editor.delete(0, editor.index_at(0, FALSE_ONE))
    session.close()
    monkeypatch.setattr("cender.pipeline.detect.detect_chunk", None)
    words = ["run", "input=worm.tif", "neurons=first", "labels=first-labels.csv"]
    assert main([*words, "out=second"]) == 0
    neurons = pd.read_csv("second/neurons.csv").sort_values(["t", "id"], ignore_index=True)
    pd.testing.assert_frame_equal(neurons[["t", "id", *XYZ]], truth())
    assert pd.read_csv("first/traces.csv")["20"][SWAPPED] > 1
    assert (pd.read_csv("second/traces.csv")[["20", "50", "90"]].abs() < 0.1).all(axis=None)
    assert (lab / "second/report.html").exists()
    cender.evaluate("second", labels=truth())
    assert "tracked with first-labels.csv, so any of those labels is right" in caplog.text
    assert main([*words, "out=first", "overwrite=true"]) == 1
    assert contents(lab / "first") == before


@pytest.mark.slow
def test_a_correction_mends_the_volumes_around_it_and_nothing_else_changes(tracked, tmp_path):
    one, other = tracked["id"].value_counts().drop(-1, errors="ignore").index[:2]
    wrong, stretch = tracked.copy(), tracked["t"].between(3, 5)
    wrong.loc[stretch, "id"] = wrong["id"][stretch].replace({one: other, other: one})
    editor = editor_of(wrong)
    editor.swap(4, editor.index_of(4, one), editor.index_of(4, other))
    neurons = cender.track(wrong, labels=saved(editor, tmp_path)).neurons
    assert neurons["id"].equals(tracked["id"])
    untouched = ~tracked["id"].isin([one, other])
    assert neurons["confidence"][untouched].equals(tracked["confidence"][untouched])


@pytest.mark.slow
def test_a_neuron_named_once_is_found_elsewhere_and_a_cleared_id_stays_off(tracked, tmp_path):
    lost, cleared = tracked["id"].value_counts().drop(-1, errors="ignore").index[:2]
    wrong = tracked.assign(id=tracked["id"].replace(lost, -1))
    editor = editor_of(wrong)
    editor.rename(2, list(tracked.query("t == 2")["id"]).index(lost), 5000)
    editor.rename(5, editor.index_of(5, cleared), -1)
    ids = cender.track(wrong, labels=saved(editor, tmp_path)).neurons["id"]
    assert (ids[tracked["id"] == lost] == 5000).all()
    assert list(ids[tracked["id"] == cleared]) == [cleared] * 5 + [-1] + [cleared] * 2


def test_edited_tracks_stay_as_asked_though_a_checked_volume_has_every_id_decided_anew(lab):
    editor = editor_of(pd.read_csv("first/neurons.csv"))
    editor.swap_tracks(0, 10, start=2)
    editor.delete_track(30)
    editor.set_checked(1, True)
    expected = truth().query("id in (0, 10)").copy()
    expected.loc[expected["t"] >= 2, "id"] = 10 - expected["id"]
    neurons = cender.track("first", labels=saved(editor, lab), tracker="cpd").neurons
    assert len(neurons.merge(expected)) == len(expected)
    assert len(neurons.merge(truth().query("id == 30")[["t", *XYZ]])) == 0


@pytest.mark.slow
def test_plain_labels_take_the_nearest_neurons_and_can_bring_their_own_numbers(tracked, caplog):
    some = tracked[tracked["t"] < 3]
    labels = some.query("t == 1 and id >= 0").assign(
        id=lambda it: it["id"] + 1000, x=lambda it: it["x"] + 0.2
    )
    cender.track(some, labels=labels, tracker={"adapt": False})
    assert "add tracker.anchors=false" in caplog.text
    neurons = cender.track(some, labels=labels, tracker={"anchors": False, "adapt": False}).neurons
    assert len(neurons) == len(some)
    assert (neurons["id"] == some["id"] + 1000)[
        (some["id"] + 1000).isin(labels["id"])
    ].mean() > 0.98


@pytest.mark.parametrize("settings", [{}, {"preset": "paper"}])
def test_regions_and_axes_follow_the_edits(unbroken, tmp_path, settings):
    first, regions = (pd.read_csv(unbroken / f"{name}.csv") for name in ("neurons", "regions"))
    editor, last = editor_of(first), (first["t"] == 1).sum() - 1
    editor.delete(1, last)
    editor.move(1, 0, np.add(editor.neurons(1)[0].position, 0.5))
    editor.rename(1, 0, 77)
    editor.set_axes(2, (9, 7), (1, 0), (0, -1))
    second = cender.track(unbroken, labels=saved(editor, tmp_path), **settings)
    boxed = second.regions.query("t == 1").drop_duplicates("neuron").set_index("neuron")["id"]
    assert list(boxed.index) == list(range(1, last))
    assert boxed[1] == 77
    assert second.neurons.query("t == 1")["neuron"].tolist() == [*range(1, last), last + 1]
    assert len(second.regions.query("t != 1")) == len(regions.query("t != 1"))
    assert second.axes.query("t == 2").to_numpy().tolist() == [[2, 9, 7, 1, 0, 0, -1]]


def test_training_keeps_the_axes_of_a_checked_volume(lab, monkeypatch):
    editor = editor_of(truth())
    editor.set_axes(2, (9, 7), (1, 0), (0, -1))
    editor.set_checked(2, True)
    monkeypatch.delattr("cender.datamodules.find_head_axes")
    brief = {"preset": "paper", "training.detector": False, "tracker.training.epochs": 1}
    model = cender.train("worm.tif", labels=saved(editor, lab), out="model", **brief)
    assert read_manifest(model / "model.yaml")["recognizer"]["design"]["frame"] == "image_axes"


@pytest.mark.slow
def test_run_repeats_the_settings_of_the_earlier_results(lab):
    first = cender.run(
        "worm.tif",
        neurons="first",
        out="one",
        channels={"activity": None},
        traces={"baseline_percentile": 60},
    )
    pd.testing.assert_frame_equal(cender.run("worm.tif", neurons="one").traces, first.traces)


@pytest.mark.slow
def test_run_says_once_that_a_track_edit_of_other_results_is_left_out(lab, tmp_path, caplog):
    first = pd.read_csv("first/neurons.csv")
    editor = editor_of(first.assign(id=first["id"].replace({20: 21})))
    editor.delete_track(21)
    editor.add(MISSED, place(MISSED, 50))
    cender.run("worm.tif", neurons="first", labels=saved(editor, tmp_path))
    assert caplog.text.count("edit(s) of whole tracks are left out") == 1


def test_labels_that_cannot_belong_are_refused(lab):
    with pytest.raises(CenderError, match="has 6 volume"):
        cender.track("first", labels=truth().assign(t=truth()["t"] + 1))
    with pytest.raises(CenderError, match="needs a t column"):
        cender.track(truth().rename(columns={"t": "animal"}), labels=truth())
    with pytest.raises(CenderError, match="can belong to one recording"):
        cender.run(["worm.tif", "worm.tif"], neurons="first")
    with pytest.raises(CenderError, match="without neurons= or labels="):
        cender.run("worm.tif", table={"units": "voxels"})
