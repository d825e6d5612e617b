"""A session in a napari window, from opening to closing."""

import logging
from functools import partial
from pathlib import Path
from typing import Any

import napari
from qtpy.QtCore import QEvent, QObject, QSize, Qt, QTimer
from qtpy.QtWidgets import QMessageBox

from cender.core.errors import CenderError
from cender.editing.session import Session
from cender.pipeline.extracting import measured_channels
from cender.report.sections import unit
from cender.viewer.commands import Commands
from cender.viewer.mouse import dragging
from cender.viewer.panel import Panel
from cender.viewer.scene import Scene
from cender.viewer.trace_plot import TracePlot

SIZE = (1500, 950)
PANEL = "cender"
POLLING = 200  # ms between looks at a re-tracking


class Window(QObject):
    """It belongs to napari's window, and closes the session with it."""

    def __init__(self, viewer: Any, session: Session) -> None:
        super().__init__()
        if viewer.dims.ndim > 4:
            raise CenderError("This window has layers of over four axes; remove them first.")
        self.viewer, self.session = viewer, session
        recording, channels = session.recording, session.config.channels
        do = self.commands = Commands(session, Scene(viewer, recording, channels))
        measure = unit(measured_channels(recording, channels), session.config.model_dump())
        self.panel = Panel(do)
        self.plot = TracePlot(len(recording), measure, partial(do.perform, do.go_to))
        self._dock()
        self.main: Any = self.panel.window()
        self.setParent(self.main)
        self._closing = False
        self.main.installEventFilter(self)

        self._dragging = partial(dragging, do)
        viewer.mouse_drag_callbacks.append(self._dragging)
        self._events = [getattr(viewer.dims.events, it) for it in ("point", "order", "ndisplay")]
        for event in self._events:
            event.connect(do.view_changed)
        viewer.layers.events.removing.connect(self._removing)
        self._timer = QTimer(self, interval=POLLING)
        self._timer.timeout.connect(self._poll)
        self._timer.start()
        logging.getLogger("cender").addHandler(do.warnings)
        do.changed = self._refresh
        do.perform(do.go_to, 0)

    def _dock(self) -> None:
        """Again after a dock's × was pressed, since no key works without the panel."""
        window = self.viewer.window
        for widget, name, area in ((self.panel, PANEL, "right"), (self.plot, "trace", "bottom")):
            if widget.parent() is None:
                window.add_dock_widget(widget, name=name, area=area, menu=window.window_menu)

    def _refresh(self) -> None:
        do, session, source = self.commands, self.session, self.session.findings.source
        self.panel.refresh()
        self.plot.show_trace(session.findings.traces, do.followed, do.t, session.editor.edits)
        results = f"{source.name} of " if isinstance(source, Path) else ""
        self.viewer.title = f"cender: {results}{session.recording.name}"

    def _poll(self) -> None:
        self._dock()
        if self.session.run and not self.session.run.running:
            self.commands.perform(self.commands.take_results)
        elif self.session.run:
            self.panel.show_progress()

    def _may_close(self) -> bool:
        self.commands.perform(self.session.save)
        if self.session.would_lose_edits:
            question = f"{self.session.problem}\n\nClose, and lose the unsaved edits?"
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
            self._closing = self._may_close()
            if not self._closing:
                event.ignore()
                return True
        elif event.type() == QEvent.Type.Hide and self._closing and not event.spontaneous():
            self._release()
        return False

    def _removing(self, event: Any) -> None:
        """Nothing can be shown without our layers, as when a script closes the viewer."""
        if self.viewer.layers[event.index] in self.commands.scene.layers:
            self._release()

    def _release(self) -> None:
        self._timer.stop()
        self.main.removeEventFilter(self)
        self.viewer.layers.events.removing.disconnect(self._removing)
        self.panel.setEnabled(False)
        self.plot.setEnabled(False)
        for event in self._events:
            event.disconnect(self.commands.view_changed)
        self.viewer.mouse_drag_callbacks.remove(self._dragging)
        logging.getLogger("cender").removeHandler(self.commands.warnings)
        self.session.close()

    def detach(self) -> bool:
        """Leave napari's window free for another session, unless the person says no."""
        if self.panel.isEnabled():
            if not self._may_close():
                return False
            self._release()
        self.commands.scene.remove()
        for widget in (self.panel, self.plot):
            if widget.parent():
                self.viewer.window.remove_dock_widget(widget, self.viewer.window.window_menu)
        self.setParent(None)
        return True


def window_of(viewer: Any) -> Window | None:
    panel = viewer.window.dock_widgets.get(PANEL)
    return panel and next(iter(panel.window().findChildren(Window)), None)


def opened(session: Session) -> Window:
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
    """Returns when the window is closed, or at once where IPython runs Qt's loop."""
    opened(session)
    napari.run()
