"""A session in a napari window, from opening to closing."""

import logging
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import napari
import numpy as np
from qtpy.QtCore import QEvent, QObject, QSize, Qt, QTimer
from qtpy.QtWidgets import QMessageBox

from cender.core.edits import get_volume_edits
from cender.core.errors import CenderError
from cender.editing.session import Session
from cender.inputs.recording import measured_channels
from cender.report.sections import get_trace_unit
from cender.viewer.commands import Commands
from cender.viewer.panel import Panel
from cender.viewer.scene import Scene
from cender.viewer.trace_plot import TracePlot

LEFT_BUTTON = 1
MIN_DRAG = 4  # pixels; a hand moves a little during a click
SIZE = (1500, 950)
PANEL = "cender"
POLL_INTERVAL = 200  # ms between checks on a re-tracking


def _handle_drag(commands: Commands, viewer: Any, event: Any) -> Iterator[None]:
    """Handle a click or a drag. napari resumes this at each move, and once more at the release."""
    scene = commands.scene
    if event.button != LEFT_BUTTON or event.modifiers or not scene.is_flat:
        return
    pressed, start = np.array(event.pos), scene.from_world(event.position)
    neurons, selected = commands.neurons, commands.selected
    # Only a neuron that is already selected moves, so that panning cannot displace one.
    offset = None
    if commands.tool == "select" and selected is not None and not scene.mean:
        held = np.isfinite(scene.measure_distances(neurons, start)[selected])
        offset = neurons[selected].position - start if held else None
    draws, dragged, t = commands.tool == "head", False, commands.t
    camera, could_pan = viewer.scene.camera, viewer.scene.camera.mouse_pan
    camera.mouse_pan = could_pan and offset is None and not draws
    try:
        yield
        while event.type == "mouse_move":
            dragged = dragged or np.abs(event.pos - pressed).max() >= MIN_DRAG
            cursor = scene.from_world(event.position)
            if dragged and offset is not None:
                commands.draw_overlays(cursor + offset)
            elif dragged and draws:
                commands.draw_overlays(None, commands.aim_axes(start, cursor))
            yield
    finally:
        camera.mouse_pan = could_pan
    end = scene.from_world(event.position)
    if commands.t != t:
        commands.view_changed()
    elif not dragged:
        commands.perform(commands.click, start)
    elif offset is not None:
        commands.perform(commands.drop, end + offset)
    elif draws:
        commands.perform(commands.set_axes, commands.aim_axes(start, end))


class Window(QObject):
    """Attaches a session to a napari window, and closes the session when the window closes."""

    def __init__(self, viewer: Any, session: Session) -> None:
        super().__init__()
        if viewer.dims.ndim > 4:
            raise CenderError("This window has layers of over four axes; remove them first.")
        self.viewer, self.session = viewer, session
        recording, channels = session.recording, session.config.channels
        cmd = self.commands = Commands(session, Scene(viewer, recording, channels))
        unit = get_trace_unit(measured_channels(recording, channels), session.config.model_dump())
        self.panel = Panel(cmd)
        self.plot = TracePlot(len(recording), unit, partial(cmd.perform, cmd.go_to))
        self._dock()
        self.main: Any = self.panel.window()
        self.setParent(self.main)
        self._closing = False
        self.main.installEventFilter(self)

        self._on_drag = partial(_handle_drag, cmd)
        viewer.mouse_drag_callbacks.append(self._on_drag)
        events = viewer.dims.events
        self._events = events.point, events.order, events.ndisplay
        for event in self._events:
            event.connect(cmd.view_changed)
        viewer.layers.events.removing.connect(self._on_layer_removal)
        self._timer = QTimer(self, interval=POLL_INTERVAL)
        self._timer.timeout.connect(self._poll)
        self._timer.start()
        logging.getLogger("cender").addHandler(cmd.warnings)
        cmd.on_change = self._refresh
        cmd.perform(cmd.go_to, 0)

    def _dock(self) -> None:
        """Dock the panel and plot, also after their × was pressed: no key works without them."""
        window = self.viewer.window
        for widget, name, area in ((self.panel, PANEL, "right"), (self.plot, "trace", "bottom")):
            if widget.parent() is None:
                window.add_dock_widget(widget, name=name, area=area, menu=window.window_menu)

    def _refresh(self) -> None:
        cmd, session, source = self.commands, self.session, self.session.predictions.source
        self.panel.refresh()
        traces, pending = session.predictions.traces, session.editor.plan.pending
        stale = any(cmd.selected_id in (edit.id, edit.new_id) for edit in pending)
        self.plot.show_trace(
            traces, cmd.selected_id, cmd.t, get_volume_edits(session.editor.edits), stale
        )
        results = f"{source.name} of " if isinstance(source, Path) else ""
        self.viewer.title = f"cender: {results}{session.recording.name}"

    def _poll(self) -> None:
        self._dock()
        if self.session.run and not self.session.run.running:
            self.commands.perform(self.commands.load_results)
        elif self.session.run:
            self.panel.show_progress()

    def _confirm_close(self) -> bool:
        self.commands.perform(self.session.save)
        if self.session.would_lose_edits:
            question = f"{self.session.save_error}\n\nClose, and lose the unsaved edits?"
        elif self.session.run:
            question = "Your edits are saved, but re-tracking is not done. Stop it and close?"
        else:
            return True
        buttons = QMessageBox.StandardButton
        answer = QMessageBox.warning(
            self.main, "cender", question, buttons.Yes | buttons.No, buttons.No
        )
        return answer == buttons.Yes

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        # napari may ask too, and be told to stay, so the session ends only when the window goes.
        # Delivering the event from here to learn that would crash Qt on File > Exit.
        if event.type() == QEvent.Type.Close:
            self._closing = self._confirm_close()
            if not self._closing:
                event.ignore()
                return True
        elif event.type() == QEvent.Type.Hide and self._closing and not event.spontaneous():
            self._release()
        return False

    def _on_layer_removal(self, event: Any) -> None:
        """End the session if one of its layers is removed, as when a script closes the viewer."""
        if self.viewer.layers[event.index] in self.commands.scene.layers:
            self._release()

    def _release(self) -> None:
        self._timer.stop()
        self.main.removeEventFilter(self)
        self.viewer.layers.events.removing.disconnect(self._on_layer_removal)
        self.panel.setEnabled(False)
        self.plot.setEnabled(False)
        for event in self._events:
            event.disconnect(self.commands.view_changed)
        self.viewer.mouse_drag_callbacks.remove(self._on_drag)
        logging.getLogger("cender").removeHandler(self.commands.warnings)
        self.session.close()

    def detach(self) -> bool:
        """Free napari's window for another session. Return False if the user declines."""
        if self.panel.isEnabled():
            if not self._confirm_close():
                return False
            self._release()
        self.commands.scene.remove()
        for widget in (self.panel, self.plot):
            if widget.parent():
                self.viewer.window.remove_dock_widget(widget, self.viewer.window.window_menu)
        self.setParent(None)
        return True


def find_window(viewer: Any) -> Window | None:
    panel = viewer.window.dock_widgets.get(PANEL)
    return panel and next(iter(panel.window().findChildren(Window)), None)


def open_window(session: Session) -> Window:
    viewer = napari.Viewer(title="cender", show=False)
    window = Window(viewer, session)
    # With the trace under the canvas alone, the window fits a laptop's screen.
    window.main.setCorner(Qt.Corner.BottomLeftCorner, Qt.DockWidgetArea.LeftDockWidgetArea)
    window.main.setCorner(Qt.Corner.BottomRightCorner, Qt.DockWidgetArea.RightDockWidgetArea)
    viewer.show()
    window.main.resize(QSize(*SIZE).boundedTo(window.main.screen().availableSize()))
    QTimer.singleShot(0, window, partial(window.commands.perform, window.commands.show_head))
    return window


def show(session: Session) -> None:
    """Open the window and wait until it is closed. Where IPython runs Qt's loop, return at once."""
    open_window(session)
    napari.run()
