"""Someone at the window, whose keys and clicks come through the X server as a person's do."""

import subprocess
import time
from contextlib import contextmanager

import numpy as np

PATIENCE = 120  # seconds after which something is taken never to happen


class Person:
    def __init__(self, application, window):
        self.window, self.commands, self.session = window, window.commands, window.session
        self._application, self._performed, self._clicked = application, 0, -np.inf
        refresh = self.commands.on_change

        def counting():
            refresh()
            self._performed += 1

        self.commands.on_change = counting
        self.wait_until(lambda: window.main.windowHandle().isExposed())
        self._xdotool("windowfocus", int(window.main.winId()))
        self.wait_until(window.main.isActiveWindow)

    def wait_until(self, condition):
        deadline = time.monotonic() + PATIENCE
        self._application.processEvents()
        while not condition():
            assert time.monotonic() < deadline, self.commands.message
            time.sleep(0.01)
            self._application.processEvents()

    def _xdotool(self, *words):
        subprocess.run(["xdotool", *map(str, words)], check=True)

    def _act(self, *words):
        before = self._performed
        self._xdotool(*words)
        self.wait_until(lambda: self._performed > before)

    def press(self, *keys):
        for key in keys:
            self._act("key", key)

    def enter(self, key, text):
        """Into the field that the key leads to."""
        self._act("key", key, *text, "Return")

    def _pixel(self, position):
        """Worked out from the camera alone, so that a wrong scale would miss."""
        from qtpy.QtCore import QPoint

        viewer, canvas = self.window.viewer, self.window.viewer.window._qt_viewer.canvas.native
        camera, middle = viewer.scene.camera, np.array([canvas.width(), canvas.height()]) / 2
        x, y = middle + (np.array(position[:2]) - camera.center[:0:-1]) * camera.zoom
        point = QPoint(round(x), round(y))
        assert canvas.rect().contains(point)
        return canvas.mapToGlobal(point).toTuple()

    @contextmanager
    def _separate_click(self):
        """Wait, or Qt would join a press near the last one to a double click."""
        pause = 1.2 * self._application.doubleClickInterval() / 1000
        self.wait_until(lambda: time.monotonic() > self._clicked + pause)
        yield
        self._clicked = time.monotonic()

    def click(self, position):
        with self._separate_click():
            self._act("mousemove", *self._pixel(position), "click", 1)

    def drag(self, start, end):
        with self._separate_click():
            self._xdotool("mousemove", *self._pixel(start), "mousedown", 1)
        for position in np.linspace(start[:2], end[:2], 4)[1:]:
            self._xdotool("mousemove", *self._pixel(position), "sleep", 0.03)
            self._application.processEvents()
        self._act("mouseup", 1)

    def click_on(self, widget, x=None):
        centre = widget.rect().center()
        centre.setX(centre.x() if x is None else round(x))
        self._act("mousemove", *widget.mapToGlobal(centre).toTuple(), "click", 1)

    @property
    def selected(self):
        return self.commands.neurons[self.commands.selected]

    @property
    def trace(self):
        return np.array(self.window.plot.line.get_ydata())
