from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cender
from cender.core.results import MeanImage, Results
from cender.core.types import VoxelSize
from cender.editing.labels_file import LabelsFile
from cender.store.results import write_results
from cender.verbs.view import open_session
from tests.helpers import VOXEL, contents, small_animal
from tests.mistakes import FALSE_ONE, MISSED, SWAPPED, XYZ, fill_disk, place, truth
from tests.viewer.person import Person

pytestmark = pytest.mark.slow


def test_a_correction_made_by_hand_is_retracked_and_shows_in_the_trace(person, lab):
    results, panel = contents(lab / "first"), person.window.panel
    person.click(FALSE_ONE)
    person.press("Delete", "n", "k", "n")
    assert (person.commands.t, person.selected.id) == (SWAPPED, 20)
    assert person.trace[SWAPPED] > 1
    person.press("p", "s")
    person.click(place(SWAPPED, 20))
    person.press("c", "Right", "a")
    person.click(place(MISSED, 50))
    assert np.linalg.norm(person.selected.position - place(MISSED, 50)) < 1  # in depth too
    person.press("Escape", "f")
    assert np.linalg.norm(person.selected.position - place(MISSED, 50)) < 0.3

    person.click_on(panel.buttons["Re-track"])
    person.enter("g", "50")
    assert person.session.run.running  # and yet the window answers
    assert np.isnan(person.trace[MISSED])
    person.wait_until(lambda: person.session.run is None)
    assert "first-2" in panel.message.text()
    assert person.selected.id == 50
    assert (np.abs(person.trace) < 0.1).all()
    person.enter("g", "20")
    assert (np.abs(person.trace) < 0.1).all()

    assert person.trace.tolist() == pd.read_csv(lab / "first-2/traces.csv")["20"].tolist()
    assert len(pd.read_csv(lab / "first-2/neurons.csv")) == 6 * 14
    assert contents(lab / "first") == results
    scores = cender.evaluate(lab / "first-2", labels=lab / "first-labels.csv")
    assert scores["top1"] == 1
    person.click_on(panel.buttons["Discard its edits"])
    assert "still show" in panel.message.text()


def test_each_tool_edits_and_what_cannot_be_saved_keeps_the_window_open(person, lab, monkeypatch):
    from qtpy.QtWidgets import QMessageBox

    window, session = person.window, person.session
    panel, rings = window.panel, person.commands.scene.rings
    assert tuple(window.viewer.layers["reference"].scale) == (1, *VOXEL[::-1])
    assert np.allclose(rings.data_to_world(rings.data[0]), place(0, 0)[::-1])
    window.viewer.layers["reference"].mode = "transform"  # napari's key 2
    assert window.viewer.layers["reference"].mode == "pan_zoom"
    person.press("Delete")
    assert "Click a neuron first" in panel.message.text()

    person.click(place(0, 30))
    person.enter("r", "7x")
    assert "whole number" in panel.message.text()
    person.enter("r", "700")
    person.drag(place(0, 30), goal := place(0, 30) + np.array([1, -0.5, 0]))
    person.press("shift+Up")
    assert person.selected.id == 700
    assert np.allclose(person.selected.position, goal + np.array([0, 0, 0.75]), atol=0.15)
    person.press("Right", "ctrl+z", "ctrl+z", "ctrl+shift+z")
    assert person.commands.t == 0
    assert np.allclose(person.selected.position, goal, atol=0.15)

    person.press("h")
    person.drag((16, 7), (26, 7))
    person.press("v", "Escape")
    side = session.get_axes(0)[5]
    person.press("v", "Escape")
    assert np.allclose(session.get_axes(0), (16, 7, 1, 0, 0, -side), atol=0.15)

    person.click_on(window.plot, window.plot.figure.axes[0].transData.transform((2, 0))[0])
    person.click(place(2, 130))
    person.press("Up", "Up")  # leaves the projection, and then the neuron's slice
    assert window.viewer.dims.current_step[:2] == (2, round(place(2, 130)[2] / VOXEL.z) + 1)
    person.press("ctrl+e", "ctrl+y", "a")
    assert "flat view" in panel.message.text()
    assert LabelsFile(lab / "first-labels.csv").saved == session.editor.edits

    asked = []
    monkeypatch.setattr(QMessageBox, "warning", lambda *item: asked.append(item[2]))
    with pytest.MonkeyPatch.context() as patch:
        fill_disk(patch, "")
        person.press("c")
        assert "NOT SAVED" in panel.saving.text()
        window.main.close()
        assert window.main.isVisible()
        assert "lose the unsaved edits" in asked[0]
    window.main.close()
    assert not window.main.isVisible()
    assert not panel.isEnabled()  # the session has ended with it
    assert LabelsFile(lab / "first-labels.csv").saved[2].checked


def test_whole_tracks_are_edited_in_the_volumes_and_in_the_mean_image(screen, lab, qt_errors):
    from cender.viewer.window import open_window

    # The mean is larger than the recording, and has voxels of its own.
    mean = MeanImage(small_animal()[0][0, 0].astype(np.float32), VoxelSize(*np.multiply(VOXEL, 2)))
    in_mean = truth().query("t == 0").set_index("id")[XYZ] * 2
    write_results(Results(mean=mean, mean_neurons=in_mean.reset_index()), lab / "first")
    window = open_window(open_session(lab / "first"))
    person, layers, editor = Person(screen, window), window.viewer.layers, window.session.editor
    ranges = window.viewer.dims.range

    def ids_of(id):
        found = [(t, editor.index_at(t, place(t, id))) for t in range(6)]
        return [None if index is None else editor.neurons(t)[index].id for t, index in found]

    person.press("Right", "Right")
    person.click(place(2, 0))
    person.press("shift+x")
    person.click(place(2, 10))
    assert (ids_of(0), person.selected.id) == ([0, 0, 10, 10, 10, 10], 10)
    person.click(place(2, 30))
    person.press("x")
    assert ids_of(30) == [30, 30, 131, 131, 131, 131]
    person.press("j", "Left")
    person.click(place(1, 30))
    assert ids_of(30) == [131] * 6

    person.press("m")
    assert not layers["reference"].visible
    assert np.allclose(person.selected.position, in_mean.loc[30])
    person.click(in_mean.loc[130].to_numpy())
    person.press("Delete")
    assert "press M" in window.panel.message.text()
    person.press("shift+Delete")
    assert (ids_of(130), len(layers["neurons"].data)) == ([None] * 6, 13)
    person.press("ctrl+z")
    person.click(in_mean.loc[130].to_numpy())
    person.press("shift+s")
    person.click(in_mean.loc[120].to_numpy())
    person.enter("shift+r", "7")
    person.press("m")
    assert (ids_of(130), ids_of(120)) == ([7] * 6, [130] * 6)
    assert np.allclose(person.selected.position, place(1, 130))
    assert "mean" not in layers and layers["reference"].visible
    assert window.viewer.dims.range == ranges
    assert LabelsFile(lab / "first-labels.csv").saved == editor.edits
    window.viewer.close()


def test_cell_names_label_the_rings_and_can_be_searched(screen, lab, qt_errors):
    from cender.viewer.window import open_window

    (lab / "first/id_names.csv").write_text("id,name\n30,AVAL\n")
    window = open_window(open_session(lab / "first"))
    person = Person(screen, window)
    person.press("p")
    person.enter("g", "aval")
    assert "Neuron 30 AVAL" in window.panel.selection.text()
    assert "AVAL" in person.commands.scene.rings.text.values
    person.enter("g", "ris")
    assert "No neuron is named ris" in window.panel.message.text()
    window.viewer.close()


def test_the_plugin_reads_results_and_its_widget_opens_a_bare_recording(screen, lab, qt_errors):
    import napari
    from napari.plugins.io import read_data_with_plugins
    from npe2 import PluginManager, PluginManifest

    manager = PluginManager.instance()
    if "cender" not in manager:  # as when the tests run from a checkout that is not installed
        manager.register(
            PluginManifest.from_file(Path(cender.__file__).parent / "plugin/napari.yaml")
        )
    viewer = napari.Viewer(show=False)
    try:
        # As viewer.open does, whose progress bar would go to the closed windows of earlier tests.
        read, _ = read_data_with_plugins([str(lab / "first/results.yaml")], plugin="cender")
        image, _, points = (viewer.add_layer(napari.layers.Layer.create(*item)) for item in read)
        assert (image.data.shape, len(points.data)) == ((6, 7, 50, 110), 6 * 14)
        assert np.allclose(points.data_to_world(points.data[0])[:0:-1], place(0, 0))

        _, opener = viewer.window.add_plugin_dock_widget("cender", "Proofread neurons")
        assert opener.input.text() == str(lab / "first")
        opener.settings.setText("voxel_size=[1,")
        opener.open()
        assert "cannot be read" in opener.error.text()
        opener.settings.clear()
        opener.open()
        assert opener.attached.session.predictions.source == lab / "first"
        opener.input.setText(str(lab / "worm.tif"))
        opener.open()
        commands = opener.attached.commands
        assert (len(viewer.layers), len(commands.neurons)) == (5, 14)
        commands.perform(commands.toggle_mean)
        assert "no mean image" in commands.message
        commands.perform(commands.toggle_checked)
        assert LabelsFile(lab / "worm-labels.csv").saved[0].checked
    finally:
        viewer.close()


def test_the_command_returns_when_its_window_is_closed(screen, lab, qt_errors, capsys):
    from qtpy.QtCore import QTimer

    from cender.cli.main import main
    from cender.viewer.window import find_window

    (lab / "first-labels.unsaved-1.csv").touch()

    def work():
        import napari

        window = find_window(napari.current_viewer())
        window.panel.buttons["Volume is checked"].click()
        warnings = window.panel.warnings.isVisible() and window.panel.warnings.text()
        window.main.close(quit_app=True)  # File > Exit
        assert "unsaved-1.csv" in warnings  # still, after other messages

    QTimer.singleShot(0, work)
    assert main(["view", f"input={lab / 'first'}"]) == 0
    assert f"Your edits are in {lab / 'first-labels.csv'}" in capsys.readouterr().err


def test_a_display_that_qt_cannot_use_is_an_error_and_no_crash(screen, monkeypatch):
    from cender.viewer import display

    monkeypatch.setattr(display, "_has_application", lambda: False)
    display.require_display()
    monkeypatch.setenv("QT_QPA_PLATFORM", "absent")
    with pytest.raises(cender.CenderError, match="Qt cannot open a window"):
        display.require_display()
