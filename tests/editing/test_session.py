import shutil
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import cender
from cender import CenderError
from cender.cli.main import main
from cender.editing.editor import Editor
from cender.editing.review import find_next_to_label
from cender.editing.session import find_restored_edits
from cender.io.manifests import read_manifest, write_manifest
from tests.helpers import VOXEL, small_animal
from tests.mistakes import FALSE_ONE, place, truth


@pytest.mark.slow
def test_later_results_lead_back_to_the_recording_and_the_labels(lab, opened, monkeypatch):
    with opened().editing() as editor:
        editor.rename(2, 0, 500)
    monkeypatch.chdir(lab)
    cender.track("first", labels="first-labels.csv", out="deep/second")
    monkeypatch.chdir(lab.parent)
    session = opened(lab / "deep/second")
    assert session.recording.files == (lab / "worm.tif",)
    assert (session.file.path, session.editor.edits) == (lab / "first-labels.csv", editor.edits)


def test_a_file_of_the_results_opens_them_all_and_other_files_say_what_to_open(lab, opened):
    for name in ("results.yaml", "neurons.csv", "report.html"):
        assert opened(lab / "first" / name).predictions.traces.shape == (6, 14)
    with opened().editing() as editor:
        editor.delete(0, 0)
    with pytest.raises(CenderError, match="give it as labels="):
        opened(lab / "first-labels.csv")
    cender.extract(lab / "worm.tif", neurons=lab / "first", out=lab / "traces")
    with pytest.raises(CenderError, match=r"holds only traces; open their neurons.*first"):
        opened(lab / "traces")


def test_results_open_without_their_mean_if_that_is_damaged_or_absent(lab, opened, caplog):
    assert len(opened().get_mean_neurons()) == 14
    (lab / "first/mean.tif").write_text("not an image")
    assert opened().predictions.mean is None
    assert "mean.tif is damaged" in caplog.text
    (lab / "first/mean.tif").unlink()
    assert opened().get_mean_neurons() == []


def test_a_moved_recording_is_asked_for_and_another_is_refused(lab, opened):
    moved = (lab / "worm.tif").rename(lab / "moved.tif")
    with pytest.raises(CenderError, match=r"made from worm.tif, was not found; add recording="):
        opened()
    assert len(opened(recording=moved).predictions.traces) == 6
    with pytest.raises(CenderError, match="recording that they belong to"):
        opened(recording=np.zeros((6, 2, 7, 60, 110), np.uint16), voxel_size=VOXEL)


@pytest.mark.slow
def test_labelling_from_scratch_detects_only_what_is_seen_and_trains(lab, opened, caplog):
    session = opened(lab / "worm.tif")
    for t in (0, 2):
        with session.editing() as editor:
            for id in range(0, 140, 10):
                gaps = [np.linalg.norm(n.position - place(t, id)) for n in editor.neurons(t)]
                editor.rename(t, int(np.argmin(gaps)), id)
            editor.set_checked(t, True)
    with session.editing() as editor:
        editor.rename(5, 0, 999)
    assert session.predictions.neurons.cache_info().currsize == 3
    assert find_next_to_label(session.predictions, editor, 6, 1) == 3

    labels, brief = lab / "worm-labels.csv", {"training": {"copies": 20, "epochs": 1}}
    model = cender.train(labels, out=lab / "model", tracker=brief, table={"units": "voxels"})
    assert "1 edited volume(s)" in caplog.text
    neurons = cender.run(lab / "worm.tif", model=model).neurons
    assert set(neurons["id"]) - {-1} == set(range(0, 140, 10))
    labelled = cender.run(lab / "worm.tif", labels=labels)
    assert 999 in labelled.traces
    assert (
        cender.evaluate(labelled, labels=small_animal()[1], evaluation={"rename": False})["top1"]
        > 0.9
    )


def test_an_array_needs_a_place_for_its_labels(lab, opened):
    images, neurons = small_animal()
    with pytest.raises(CenderError, match="give labels="):
        opened(images, neurons=neurons, voxel_size=VOXEL)
    session = opened(images, neurons=neurons, voxel_size=VOXEL, labels=lab / "mine.csv")
    assert len(session.editor.neurons(5)) == 14


def test_a_stopped_retracking_leaves_the_session_as_it_was(lab, opened):
    session = opened()
    with pytest.raises(CenderError, match="Nothing has been edited"):
        session.start_retracking()
    session.editor.delete(0, 0)
    session.start_retracking()
    session.run.stop()
    with pytest.raises(CenderError, match="was stopped"):
        session.finish_retracking()
    assert (session.predictions.source, len(session.editor.done)) == (lab / "first", 1)
    assert not (lab / "first-2").exists()


@pytest.mark.parametrize(
    "edit",
    [
        lambda editor: editor.add(2, FALSE_ONE),
        lambda editor: editor.move(2, 0, FALSE_ONE),
        lambda editor: editor.swap(2, 0, 1),
        lambda editor: editor.rename(2, 0, -1),
    ],
)
def test_only_an_edit_that_was_read_and_taken_back_spoils_new_results(opened, edit):
    editor = opened().editor
    unread = editor.predicted
    edit(editor)
    submitted, read = list(editor.edits.items()), editor.neurons(2)

    def spoiled(found):
        return find_restored_edits(submitted, editor, Editor(found, editor.edits))

    editor.rename(2, 5, 777)
    assert spoiled(lambda t: read) == []
    editor.revert(2)
    assert (spoiled(lambda t: read), spoiled(unread)) == ([2], [])


def test_edits_or_neurons_of_another_recording_are_pointed_out(lab, opened, caplog):
    with opened().editing() as editor:
        editor.set_checked(2, True)
    assert opened().warnings == []
    other, labels = truth().assign(x=truth()["x"] + 2, y=truth()["y"] + 2), lab / "first-labels.csv"
    off, astray = opened(lab / "worm.tif", neurons=other, labels=labels).warnings
    assert "worm.tif, that x" in off
    assert "Most edits in first-labels.csv lie on no neuron" in astray
    caplog.clear()
    cender.run(lab / "worm.tif", neurons=other, labels=labels)
    assert "worm.tif, that x" in caplog.text
    assert "Most of the labels lie on no neuron" in caplog.text


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("input=lost", "lost does not exist"),
        ("input=first neurons=first", "input= must be the recording"),
        ("input=worm.tif recording=worm.tif", "give its results as neurons="),
        ("input=first channels.activity=5", "has 2 channel(s)"),
        ("input=first labels=edits.xlsx", "must name a CSV file"),
        ("input=first", "needs a display"),
    ],
)
def test_bad_input_gets_one_line(lab, monkeypatch, capsys, words, message):
    monkeypatch.setitem(sys.modules, "napari", sys.modules.get("napari", sys))
    monkeypatch.setattr("cender.viewer.display._has_application", lambda: False)
    monkeypatch.setattr("cender.viewer.display.sys", SimpleNamespace(platform="linux"))
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    monkeypatch.chdir(lab)
    assert main(["view", *words.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_without_napari_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "napari", None)
    with pytest.raises(CenderError, match=r'needs napari.*pip install ".\[view\]"'):
        cender.view("anything")


@pytest.mark.slow
def test_retracked_results_respect_an_undo_and_work_in_a_copied_folder(lab, opened, monkeypatch):
    corners = [(x, y, x + 0.3, y) for x in (2, 30) for y in (2, 12)]
    columns = ["reference_x", "reference_y", "activity_x", "activity_y"]
    pd.DataFrame(corners, columns=columns).to_csv(lab / "beads.csv", index=False)
    monkeypatch.chdir(lab.parent)
    session = opened(traces={"beads": f"{lab.name}/beads.csv"})
    session.editor.delete(0, 0)
    session.start_retracking()
    session.run.wait()
    session.editor.undo()  # too late for this run, whose results must not bring the edit back
    with pytest.raises(CenderError, match="first-2 holds an edit of volume 0 that you took back"):
        session.finish_retracking()
    assert session.editor.index_of(0, 0) == 0
    session.editor.redo()

    copy = shutil.copytree(lab, lab.with_name("copy"))
    later = opened(copy / "first-2")
    assert later.recording.files == (copy / "worm.tif",)
    assert (later.file.path, later.editor.edits) == (
        copy / "first-labels.csv",
        session.editor.edits,
    )
    assert later.config.traces.beads == str(copy / "beads.csv")
    assert opened(copy / "first-2", traces={"transform": None}).config.traces.beads is None


@pytest.mark.slow
def test_later_results_find_a_moved_recording_through_the_first(lab, opened):
    cender.run(lab / "worm.tif", neurons=lab / "first", out=lab / "second")
    manifest = read_manifest(lab / "second/results.yaml")
    manifest["inputs"] = {"input": "/gone/worm.tif", "neurons": "first"}
    write_manifest(lab / "second/results.yaml", manifest)
    assert opened(lab / "second").recording.files == (lab / "worm.tif",)
    manifest["inputs"]["input"] = "/gone/filtered.tif"
    write_manifest(lab / "second/results.yaml", manifest)
    with pytest.raises(CenderError, match="add recording="):
        opened(lab / "second")


def test_traces_that_were_added_to_a_folder_are_measured_again_as_they_were(lab, opened):
    cender.track(truth(), out=(out := lab / "tracked"))
    settings = {"channels": {"reference": 1, "activity": 0}, "traces": {"motion": "denoised"}}
    traces = cender.extract(lab / "worm.tif", neurons=out, out=out, **settings).traces
    assert opened(out).config.channels.reference == 1
    pd.testing.assert_frame_equal(cender.run(lab / "worm.tif", neurons=out).traces, traces)
