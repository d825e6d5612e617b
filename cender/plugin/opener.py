"""The plugin's widget, which does what `cender view` does in a napari that is already open."""

import shlex
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QFileDialog,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QLineEdit,
    QPushButton,
    QWidget,
)

from cender.cli.arguments import parse_settings, split_paths
from cender.core.errors import CenderError, one_line
from cender.plugin.reader import SOURCE, resolve_input
from cender.verbs.view import open_session
from cender.viewer.window import Window, find_window


def _split_words(text: str) -> list[str]:
    """Split as a shell does, but keep the backslashes of Windows paths."""
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split, lexer.escape, lexer.commenters = True, "", ""
    try:
        return list(lexer)
    except ValueError:
        raise CenderError("A quotation mark in the settings is not closed.") from None


class Opener(QWidget):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        # Plugins get a proxy, through which the events and callbacks could not be removed again.
        self._viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        read = [layer.metadata[SOURCE] for layer in self._find_reader_layers()]
        self.input = QLineEdit(read[-1] if read else "", placeholderText="results, or a recording")
        self.settings = QLineEdit(placeholderText="such as voxel_size=[0.3,0.3,1.5]")
        self.error = QLabel(wordWrap=True, textFormat=Qt.TextFormat.PlainText)
        browsing = QHBoxLayout()
        actions = {"Folder…": self._choose_folder, "File…": self._choose_file, "Open": self.open}
        for name, action in actions.items():
            browsing.addWidget(button := QPushButton(name))
            button.clicked.connect(action)
        form = QFormLayout(self)
        form.addRow("Input", self.input)
        form.addRow("Settings", self.settings)
        form.addRow(browsing)
        form.addRow(self.error)

    def _find_reader_layers(self) -> list[Any]:
        return [layer for layer in self._viewer.layers if SOURCE in layer.metadata]

    def _choose_folder(self) -> None:
        self.input.setText(QFileDialog.getExistingDirectory(self) or self.input.text())

    def _choose_file(self) -> None:
        self.input.setText(QFileDialog.getOpenFileName(self)[0] or self.input.text())

    @property
    def attached(self) -> Window | None:
        return find_window(self._viewer)

    def open(self) -> None:
        try:
            text = self.input.text().strip()
            source, words = text and resolve_input(Path(text)), _split_words(self.settings.text())
            paths, rest = split_paths("view", [f"input={source}", *words])
            if self.attached and not self.attached.detach():
                return
            session = open_session(**paths, **parse_settings(rest))
            with ExitStack() as on_failure:
                on_failure.callback(session.close)
                for layer in self._find_reader_layers():
                    self._viewer.layers.remove(layer)
                commands = Window(self._viewer, session).commands
                on_failure.pop_all()
            commands.perform(commands.show_head)
            self.error.clear()
        except (CenderError, OSError) as error:
            self.error.setText(one_line(error))
