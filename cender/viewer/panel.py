"""The buttons beside the canvas, and their keys."""

from collections.abc import Callable
from html import escape
from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtGui import QKeySequence, QShortcut
from qtpy.QtWidgets import (
    QAbstractButton,
    QCheckBox,
    QFileDialog,
    QHBoxLayout,
    QLabel,
    QLineEdit,
    QPushButton,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from cender.core.edits import IdSource, Neuron
from cender.core.types import UNKNOWN
from cender.viewer.commands import Commands
from cender.viewer.scene import COLOURS

ERROR_COLOUR = "#ff8a80"
STYLE = "QPushButton:checked { background: #2f6fb0; }"


def _colour(text: str, colour: str) -> str:
    return f'<span style="color: {colour}">{escape(text)}</span>'


def _describe(neuron: Neuron) -> str:
    if neuron.id == UNKNOWN:
        who = "you took its id away" if neuron.naming == IdSource.GIVEN else "no id yet"
    elif neuron.has_fixed_id:
        who = "your id"
    else:
        who = "tracked" if neuron.confidence is None else f"tracked, {neuron.confidence:.0%} sure"
    return "{}<br>x {:.1f}, y {:.1f}, z {:.1f} µm".format(who, *neuron.position)


class Panel(QWidget):
    def __init__(self, commands: Commands) -> None:
        super().__init__()
        self.commands, self.buttons = commands, dict[str, QAbstractButton]()
        self.setStyleSheet(STYLE)
        self.setMinimumWidth(350)
        self._column = QVBoxLayout(self)
        self._column.setSpacing(4)
        self._add_looking()
        self._add_correcting()
        self._add_finishing()
        self.message = self._text()
        self._column.addStretch()
        self.warnings = self._text()
        self.warnings.setText(_colour(" ".join(commands.session.warnings), ERROR_COLOUR))
        self.warnings.setVisible(bool(commands.session.warnings))
        self.saving = self._text()
        self._row(self._button("Save as…", None, "Go on in a new labels file", self._save_as))

    def _add_looking(self) -> None:
        do, button = self.commands, self._button
        self._heading("1. Look")
        self.volume = self._text()
        self._text().setText(" &nbsp;".join(_colour(f"○ {k}", c) for k, c in COLOURS.items()))
        self._row(
            button(
                "Next doubt",
                "N",
                "The least certain ids first; Shift+N goes back",
                do.go_to_uncertain,
            ),
            button("Next to label", "L", "A volume that would teach the most", do.go_to_suggested),
        )
        self.wanted = self._field("Find id", "G", do.find)
        self._row(
            button("All slices", "P", "Or one: ↑ ↓ step", do.toggle_projection, kind=QCheckBox),
            button("Ids", "I", "Show the numbers", do.toggle_ids, kind=QCheckBox),
            self.wanted,
        )
        self._key("Shift+N", do.go_to_uncertain, -1)
        self._key("Escape", do.cancel)
        self._key("Home", do.show_head)
        for key, sign in {"Left": -1, "Right": 1}.items():
            self._key(key, lambda sign: do.go_to(do.t + sign), sign)
        for key, sign in {"Down": -1, "Up": 1}.items():
            self._key(key, do.step_slice, sign)
            self._key(f"Shift+{key}", do.move_in_depth, sign / 2)

    def _add_correcting(self) -> None:
        do, button = self.commands, self._button
        self._heading("2. Correct")
        self.selection = self._text()
        self.id = self._field("New id", "R", do.rename)
        self._row(self.id, button("Id is right", "K", "Keep it when re-tracking", do.confirm))
        self._row(
            button("Add", "A", "Then click the nucleus", do.use, "add"),
            button("Delete", "Del", "The selected neuron", do.delete),
            button("Swap", "S", "Then click the other neuron", do.use, "swap"),
        )
        self._row(
            button("Refit", "F", "Fit Gaussians around the selection, or else the edits", do.refit),
            button(
                "Head", "H", "Redraw the head's axes, which only preset=paper uses", do.use, "head"
            ),
            button("Flip ventral", "V", "To the head's other side", do.flip_ventral),
        )
        self._row(
            button("Undo", "Ctrl+Z", "Your last edit", do.undo),
            button("Redo", "Ctrl+Shift+Z", "What you last undid", do.redo),
        )
        self._key("Backspace", do.delete)
        for tool in ("Add", "Swap", "Head"):
            self.buttons[tool].setCheckable(True)

    def _add_finishing(self) -> None:
        do, button = self.commands, self._button
        self._heading("3. Finish")
        vouching = "Every nucleus is marked and every id is right. Only such volumes are trained on"
        self._row(
            button("Volume is checked", "C", vouching, do.toggle_checked, kind=QCheckBox),
            button("Discard its edits", None, "Back to what cender found here", do.revert),
        )
        self._row(
            button("Re-track", "T", "With your edits as anchors, to a new folder", do.retrack)
        )
        self.progress = self._text()

    def _heading(self, text: str) -> None:
        self._column.addSpacing(6)
        self._text().setText(f"<b>{text}</b>")

    def _text(self) -> QLabel:
        label = QLabel(wordWrap=True, textFormat=Qt.TextFormat.RichText)
        # A long path must not widen the panel.
        label.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self._column.addWidget(label)
        return label

    def _row(self, *widgets: QWidget) -> None:
        self._column.addLayout(row := QHBoxLayout())
        for widget in widgets:
            row.addWidget(widget, 1)

    def _key(self, key: str, command: Callable[..., Any], *arguments: Any) -> None:
        """A shortcut of Qt's comes before napari's keys for its layers."""
        shortcut = QShortcut(QKeySequence(key), self)
        shortcut.activated.connect(lambda: self.commands.perform(command, *arguments))

    def _button(
        self,
        name: str,
        key: str | None,
        tip: str,
        command: Callable[..., Any],
        *arguments: Any,
        kind: type[QPushButton | QCheckBox] = QPushButton,
    ) -> QAbstractButton:
        shown = key and QKeySequence(key).toString(QKeySequence.SequenceFormat.NativeText)
        button = self.buttons[name] = kind(f"{name} ({shown})" if key else name)
        button.setToolTip(tip)
        button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        button.clicked.connect(lambda *_: self.commands.perform(command, *arguments))
        if key:
            self._key(key, command, *arguments)
        return button

    def _field(self, name: str, key: str, command: Callable[[str], Any]) -> QLineEdit:
        field = QLineEdit(placeholderText=f"{name} ({key})")
        field.setToolTip("Type it, and press Enter")
        field.setFocusPolicy(Qt.FocusPolicy.ClickFocus)

        def entered() -> None:
            text = field.text()
            field.clearFocus()
            self.commands.perform(command, text)

        field.returnPressed.connect(entered)
        QShortcut(QKeySequence(key), self).activated.connect(field.setFocus)
        return field

    def _save_as(self) -> str | None:
        session = self.commands.session
        name, _ = QFileDialog.getSaveFileName(
            self,
            "Save the labels under a new name",
            str(session.file.path.parent),
            "Tables (*.csv)",
            options=QFileDialog.Option.DontConfirmOverwrite,
        )
        if name:
            session.save_as(Path(name if name.lower().endswith(".csv") else f"{name}.csv"))
        return None

    def _saving(self) -> str:
        session = self.commands.session
        if session.save_error:
            copy = (
                f"A copy is in {session.file.backup}."
                if session.file.backup
                else "There is no copy."
            )
            return _colour(f"NOT SAVED. {session.save_error} {copy}", ERROR_COLOUR)
        edits = session.editor.edits.values()
        counts = f"{len(edits)} volume(s) edited, {sum(v.checked for v in edits)} checked."
        return escape(f"{counts} Each edit is saved at once in {session.file.path.name}.")

    def show_progress(self) -> None:
        run = self.commands.session.run
        self.buttons["Re-track"].setText("Stop re-tracking (T)" if run else "Re-track (T)")
        self.progress.setText(escape(run.last_line) if run else "")
        self.progress.setVisible(run is not None)

    def refresh(self) -> None:
        do, session = self.commands, self.commands.session
        neurons, index, volume = do.neurons, do.selected, session.editor.volume(do.t)
        named = sum(neuron.id != UNKNOWN for neuron in neurons)
        self.volume.setText(f"Volume {do.t}: {len(neurons)} neurons, {named} with an id")
        name = "Neuron" if do.selected_id == UNKNOWN else escape(session.title(do.selected_id))
        if index is not None:
            self.selection.setText(f"<b>{name}</b>: {_describe(neurons[index])}")
        elif do.selected_id != UNKNOWN:
            self.selection.setText(f"<b>{name}</b> is not in this volume.<br>")
        else:
            self.selection.setText("No neuron is selected.<br>")
        for field in (self.id, self.wanted):
            field.clear()
            field.clearFocus()
        states = {"All slices": do.scene.projected, "Ids": do.with_ids}
        states |= {tool: do.tool == tool.lower() for tool in ("Add", "Swap", "Head")}
        for name, state in (states | {"Volume is checked": volume.checked}).items():
            self.buttons[name].setChecked(state)
        self.message.setText(_colour(do.message, ERROR_COLOUR) if do.failed else escape(do.message))
        self.saving.setText(self._saving())
        self.saving.setToolTip(escape(str(session.file.path)))
        self.show_progress()
