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

from cender.core.edits import IdSource, Neuron, get_track_edits, get_volume_edits
from cender.core.types import UNKNOWN
from cender.viewer.commands import Commands
from cender.viewer.scene import COLOURS

ERROR_COLOUR = "#ff8a80"
TOOLS = {
    "Add": "add",
    "Swap": "swap",
    "Head": "head",
    "Merge": "merge",
    "Swap all": "swap tracks",
    "Swap from here": "swap onward",
}
STYLE = "QPushButton:checked { background: #2f6fb0; }"


def _colour(text: str, colour: str) -> str:
    return f'<span style="color: {colour}">{escape(text)}</span>'


def _describe(neuron: Neuron) -> str:
    if neuron.id == UNKNOWN:
        status = "you took its id away" if neuron.naming == IdSource.GIVEN else "no id yet"
    elif neuron.has_fixed_id:
        status = "your id"
    else:
        status = (
            "tracked" if neuron.confidence is None else f"tracked, {neuron.confidence:.0%} sure"
        )
    return "{}<br>x {:.1f}, y {:.1f}, z {:.1f} µm".format(status, *neuron.position)


class Panel(QWidget):
    def __init__(self, commands: Commands) -> None:
        super().__init__()
        self.commands, self.buttons = commands, dict[str, QAbstractButton]()
        self.setStyleSheet(STYLE)
        self.setMinimumWidth(350)
        self._column = QVBoxLayout(self)
        self._column.setSpacing(4)
        self._add_look_section()
        self._add_correct_section()
        self._add_track_section()
        self._add_finish_section()
        for name in TOOLS:
            self.buttons[name].setCheckable(True)
        self.message = self._add_label()
        self._column.addStretch()
        self.warnings = self._add_label()
        self.warnings.setText(_colour(" ".join(commands.session.warnings), ERROR_COLOUR))
        self.warnings.setVisible(bool(commands.session.warnings))
        self.saving = self._add_label()
        self._add_row(
            self._make_button("Save as…", None, "Go on in a new labels file", self._save_as)
        )

    def _add_look_section(self) -> None:
        cmd, button = self.commands, self._make_button
        self._add_heading("1. Look")
        self.volume = self._add_label()
        self._add_label().setText(" &nbsp;".join(_colour(f"○ {k}", c) for k, c in COLOURS.items()))
        self.search = self._make_field("Find id", "G", cmd.find)
        tip = "The least certain ids first; Shift+N goes back"
        self._add_row(
            button("Next doubt", "N", tip, cmd.go_to_uncertain),
            button("Next to label", "L", "A volume that would teach the most", cmd.go_to_suggested),
            self.search,
        )
        self._add_row(
            button("All slices", "P", "Or one: ↑ ↓ step", cmd.toggle_projection, kind=QCheckBox),
            button("Ids", "I", "Show the numbers", cmd.toggle_ids, kind=QCheckBox),
            button("Mean", "M", "All volumes, averaged", cmd.toggle_mean, kind=QCheckBox),
        )
        self._add_key("Shift+N", cmd.go_to_uncertain, -1)
        self._add_key("Escape", cmd.cancel)
        self._add_key("Home", cmd.show_head)
        for key, sign in {"Left": -1, "Right": 1}.items():
            self._add_key(key, lambda sign: cmd.go_to(cmd.t + sign), sign)
        for key, sign in {"Down": -1, "Up": 1}.items():
            self._add_key(key, cmd.step_slice, sign)
            self._add_key(f"Shift+{key}", cmd.move_in_depth, sign / 2)

    def _add_correct_section(self) -> None:
        cmd, button = self.commands, self._make_button
        self._add_heading("2. Correct in this volume")
        self.selection = self._add_label()
        self.id = self._make_field("New id", "R", cmd.rename)
        self._add_row(self.id, button("Id is right", "K", "Keep it when re-tracking", cmd.confirm))
        self._add_row(
            button("Add", "A", "Then click the nucleus", cmd.use_tool, "add"),
            button("Delete", "Del", "The selected neuron", cmd.delete),
            button("Swap", "S", "Then click the other neuron", cmd.use_tool, "swap"),
        )
        tip = "Redraw the head's axes, which only preset=paper uses"
        self._add_row(
            button(
                "Refit", "F", "Fit Gaussians around the selection, or else the edits", cmd.refit
            ),
            button("Head", "H", tip, cmd.use_tool, "head"),
            button("Flip ventral", "V", "To the head's other side", cmd.flip_ventral),
        )
        self._add_row(
            button("Undo", "Ctrl+Z", "Your last edit", cmd.undo),
            button("Redo", "Ctrl+Shift+Z", "What you last undid", cmd.redo),
        )
        self._add_key("Backspace", cmd.delete)

    def _add_track_section(self) -> None:
        cmd, button = self.commands, self._make_button
        self._add_heading("3. Correct its whole track")
        self.track_id = self._make_field("New id", "Shift+R", cmd.rename_track)
        tip = "This id's neuron, in every volume"
        self._add_row(self.track_id, button("Delete all", "Shift+Del", tip, cmd.delete_track))
        self._add_row(
            button("Merge", "J", "Then click the track that joins this one", cmd.use_tool, "merge"),
            button("Split here", "X", "A new id from this volume on", cmd.split_track),
        )
        tip = "Then click the other track"
        self._add_row(
            button("Swap all", "Shift+S", tip, cmd.use_tool, "swap tracks"),
            button("Swap from here", "Shift+X", tip, cmd.use_tool, "swap onward"),
        )
        self._add_key("Shift+Backspace", cmd.delete_track)

    def _add_finish_section(self) -> None:
        cmd, button = self.commands, self._make_button
        self._add_heading("4. Finish")
        tip = "Every nucleus is marked and every id is right. Only such volumes are trained on"
        self._add_row(
            button("Volume is checked", "C", tip, cmd.toggle_checked, kind=QCheckBox),
            button("Discard its edits", None, "Back to what cender found here", cmd.revert),
        )
        tip = "With your edits as anchors, to a new folder"
        self._add_row(button("Re-track", "T", tip, cmd.retrack))
        self.progress = self._add_label()

    def _add_heading(self, text: str) -> None:
        self._column.addSpacing(6)
        self._add_label().setText(f"<b>{text}</b>")

    def _add_label(self) -> QLabel:
        label = QLabel(wordWrap=True, textFormat=Qt.TextFormat.RichText)
        # A long path must not widen the panel.
        label.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self._column.addWidget(label)
        return label

    def _add_row(self, *widgets: QWidget) -> None:
        self._column.addLayout(row := QHBoxLayout())
        for widget in widgets:
            row.addWidget(widget, 1)

    def _add_key(self, key: str, command: Callable[..., Any], *arguments: Any) -> None:
        """Add a shortcut. Qt's shortcuts take precedence over napari's keys for its layers."""
        shortcut = QShortcut(QKeySequence(key), self)
        shortcut.activated.connect(lambda: self.commands.perform(command, *arguments))

    def _make_button(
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
            self._add_key(key, command, *arguments)
        return button

    def _make_field(self, name: str, key: str, command: Callable[[str], Any]) -> QLineEdit:
        field = QLineEdit(placeholderText=f"{name} ({key})")
        field.setToolTip("Type it, and press Enter")
        field.setFocusPolicy(Qt.FocusPolicy.ClickFocus)

        def submit() -> None:
            text = field.text()
            field.clearFocus()
            self.commands.perform(command, text)

        field.returnPressed.connect(submit)
        QShortcut(QKeySequence(key), self).activated.connect(field.setFocus)
        return field

    def _save_as(self) -> None:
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

    def _describe_saving(self) -> str:
        session = self.commands.session
        if session.save_error:
            backup = session.file.backup
            copy = f"A copy is in {backup}." if backup else "There is no copy."
            return _colour(f"NOT SAVED. {session.save_error} {copy}", ERROR_COLOUR)
        edits = get_volume_edits(session.editor.edits).values()
        counts = f"{len(edits)} volume(s) edited, {sum(v.checked for v in edits)} checked"
        if tracks := get_track_edits(session.editor.edits):
            counts += f", {len(tracks)} track edit(s)"
        return escape(f"{counts}. Each edit is saved at once in {session.file.path.name}.")

    def show_progress(self) -> None:
        run = self.commands.session.run
        self.buttons["Re-track"].setText("Stop re-tracking (T)" if run else "Re-track (T)")
        self.progress.setText(escape(run.last_line) if run else "")
        self.progress.setVisible(run is not None)

    def refresh(self) -> None:
        cmd, session = self.commands, self.commands.session
        neurons, index, volume = cmd.neurons, cmd.selected, session.editor.volume(cmd.t)
        named = sum(neuron.id != UNKNOWN for neuron in neurons)
        shown = "Mean image" if cmd.scene.mean else f"Volume {cmd.t}"
        self.volume.setText(f"{shown}: {len(neurons)} neurons, {named} with an id")
        name = (
            "Neuron"
            if cmd.selected_id == UNKNOWN
            else escape(session.format_title(cmd.selected_id))
        )
        if index is not None:
            self.selection.setText(f"<b>{name}</b>: {_describe(neurons[index])}")
        elif cmd.selected_id != UNKNOWN:
            self.selection.setText(f"<b>{name}</b> is not in {cmd.where}.<br>")
        else:
            self.selection.setText("No neuron is selected.<br>")
        for field in (self.id, self.track_id, self.search):
            field.clear()
            field.clearFocus()
        states = {
            "All slices": cmd.scene.projected,
            "Ids": cmd.with_ids,
            "Mean": bool(cmd.scene.mean),
        }
        states |= {name: cmd.tool == tool for name, tool in TOOLS.items()}
        for name, state in (states | {"Volume is checked": volume.checked}).items():
            self.buttons[name].setChecked(state)
        self.message.setText(
            _colour(cmd.message, ERROR_COLOUR) if cmd.failed else escape(cmd.message)
        )
        self.saving.setText(self._describe_saving())
        self.saving.setToolTip(escape(str(session.file.path)))
        self.show_progress()
