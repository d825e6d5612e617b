"""What the keys, buttons and mouse do. Each command returns a message for the user."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cender.core.edits import ALL_VOLUMES, UNEDITED, Neuron
from cender.core.errors import CenderError, one_line
from cender.core.results import MeanImage
from cender.core.types import UNKNOWN, Array
from cender.editing.editor import Change, Editor
from cender.editing.review import ReviewQueue, find_next_to_label
from cender.editing.session import Session
from cender.head.axes import fit_axes_to_neurons
from cender.tracking.edits import stack_positions
from cender.viewer.scene import CLOSE_UP_WIDTH, Scene

HINTS = {
    "select": "Click a neuron to select it. Drag the selected one to move it.",
    "add": "Click the centre of each missing nucleus. Esc ends.",
    "swap": "Click the neuron to swap ids with. Esc cancels.",
    "head": "Drag from the centre of the head towards the nose. Esc ends.",
    "merge": "Click the track to merge into this one, in any volume. Esc cancels.",
    "swap tracks": "Click the track to swap ids with, in all volumes. Esc cancels.",
    "swap onward": "Click the track to swap ids with, from the volume shown on. Esc cancels.",
}
MEAN_HINT = "Click a ring to select its id. Whole tracks can be edited here. M goes back."
TRACK_TOOLS = ("merge", "swap tracks", "swap onward")
MEAN_TOOLS = ("select", "merge", "swap tracks")  # those that need no volume

log = logging.getLogger(__name__)


def _parse_new_id(text: str) -> int:
    if (text := text.strip()) and not (text.isdecimal() and len(text) < 20):
        raise CenderError(f"An id is a whole number from 0, not {text!r}.")
    return int(text or UNKNOWN)


class _WarningCollector(logging.Handler):
    """Collects warnings to show in the window, since the terminal is hidden behind it."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


class Commands:
    def __init__(self, session: Session, scene: Scene) -> None:
        self.session, self.scene, self.queue = session, scene, ReviewQueue(session.predictions)
        self.tool, self.with_ids = "select", True
        self.message, self.failed = HINTS[self.tool], False
        self.on_change: Callable[[], None] = lambda: None
        self.warnings = _WarningCollector()
        self.selected_id = UNKNOWN  # by which the selection is found in other volumes
        self._selected_at: tuple[int, Sequence[float]] | None = None
        self._drawn_at, self._busy = scene.viewer.dims.point, False

    @property
    def t(self) -> int:
        return self.scene.t

    @property
    def _hint(self) -> str:
        return MEAN_HINT if self.scene.mean and self.tool == "select" else HINTS[self.tool]

    @property
    def where(self) -> str:
        return "the mean image" if self.scene.mean else "this volume"

    @property
    def neurons(self) -> list[Neuron]:
        """Those on the canvas."""
        session = self.session
        return session.get_mean_neurons() if self.scene.mean else session.editor.neurons(self.t)

    @property
    def selected(self) -> int | None:
        if self.scene.mean:
            ids = [neuron.id for neuron in self.neurons]
            return ids.index(self.selected_id) if self.selected_id in ids else None
        editor, last = self.session.editor, self._selected_at
        here = editor.index_at(*last) if last and last[0] == self.t else None
        return editor.index_of(self.t, self.selected_id) if here is None else here

    def _require_volume(self) -> None:
        if self.scene.mean:
            raise CenderError("That needs a volume; press M to leave the mean image.")

    @property
    def _track(self) -> int:
        if self.selected_id == UNKNOWN:
            raise CenderError("Click a neuron that has an id first.")
        return self.selected_id

    @property
    def _index(self) -> int:
        self._require_volume()
        if (index := self.selected) is None:
            raise CenderError("Click a neuron first.")
        return index

    def perform(self, command: Callable[..., str | None], *arguments: Any) -> None:
        """Run a command, and show its message. A failed one shows its error and changes nothing."""
        self._busy = True
        try:
            message, self.failed = command(*arguments) or self._hint, False
        except (CenderError, OSError) as error:
            message, self.failed = one_line(error), True
        finally:
            self._busy = False
        self._draw()
        self.message = " ".join([message, *dict.fromkeys(self.warnings.messages)])
        self.failed |= bool(self.warnings.messages)
        self.warnings.messages.clear()
        self.on_change()

    def _draw(self) -> None:
        neurons, index, self._drawn_at = self.neurons, self.selected, self.scene.viewer.dims.point
        if index is not None:
            self.select(index)  # an edit may have changed its id
        self.scene.draw_neurons(neurons, self.with_ids, self.session.names)
        self.draw_overlays(None if index is None else neurons[index].position)

    def draw_overlays(self, ring: Any, axes: Sequence[float] | None = None) -> None:
        shown = axes or (self._get_axes() if self.tool == "head" else None)
        self.scene.draw_overlays(self.neurons, ring, shown)

    def view_changed(self) -> None:
        """Redraw after napari's sliders or buttons have moved the view."""
        if not self._busy:
            self.perform(self._sync_with_view)

    def _sync_with_view(self) -> None:
        if self.t != round(self._drawn_at[0]):
            self._leave_mean()
            self._show_selection()
        elif self.scene.viewer.dims.point != self._drawn_at:  # a projection has no slices to step
            self.scene.project(False)

    def _show_selection(self) -> None:
        if (index := self.selected) is not None:
            self.scene.show_slice_of(position := self.neurons[index].position)
            self.scene.keep_in_view(position)

    def select(self, index: int | None) -> None:
        neuron = None if index is None else self.neurons[index]
        self.selected_id = neuron.id if neuron else UNKNOWN
        self._selected_at = (self.t, neuron.position) if neuron and not self.scene.mean else None

    def _select_at(self, position: Array | Sequence[float]) -> None:
        self.select(self.session.editor.index_at(self.t, position))

    def _select_track(self, id: int) -> None:
        self.selected_id, self._selected_at = id, None

    def use_tool(self, tool: str) -> None:
        """Switch to a tool, or back to selecting if that tool is already active."""
        if tool != "select" and not self.scene.is_flat:
            raise CenderError("Editing needs the flat view; leave 3D with Ctrl+Y.")
        if tool not in MEAN_TOOLS:
            self._require_volume()
        if tool == "swap":
            self.select(self._index)
        elif tool in TRACK_TOOLS:
            self._select_track(self._track)
        if tool == "swap onward":
            self.session.require_splittable_tracks()
        self.tool = "select" if tool == self.tool else tool
        if self.tool == "head":
            self.show_head()

    def cancel(self) -> None:
        if self.tool == "select":
            self.select(None)
        self.use_tool("select")

    def _edit(self, edit: Callable[..., None], *arguments: Any) -> str:
        """Apply a method of Editor to this volume, and say what it did."""
        self._require_volume()
        with self.session.editing() as editor:
            before = editor.volume(self.t)
            edit(editor, self.t, *arguments)
            changed = editor.volume(self.t) != before
            return f"Done: {editor.done[-1].action}." if changed else "Nothing changed."

    def click(self, position: Array) -> str | None:
        if self.tool == "add":
            message = self._edit(Editor.add, position := self.scene.add_depth(position))
            self._select_at(position)
            return f"{message} Press R to type its id, or leave that to re-tracking."
        distances, chosen = self.scene.measure_distances(self.neurons, position), self.selected
        hits = [int(index) for index in np.argsort(distances) if np.isfinite(distances[index])]
        if self.tool in ("swap", *TRACK_TOOLS):
            others = [index for index in hits if index != chosen]
            return self._pair_with(others[0]) if others else None
        # Clicking again goes on to a neuron that lies behind.
        turn = hits.index(chosen) + 1 if chosen in hits else 0
        self.select(hits[turn % len(hits)] if hits else None)
        if self.scene.projected:
            self._show_selection()
        return "Neurons overlap here; click again for the next." if hits[1:] else None

    def _pair_with(self, index: int) -> str:
        """Finish the edit that the tool began, with this neuron as the second."""
        tool, other = self.tool, self.neurons[index].id
        if tool in TRACK_TOOLS and other == UNKNOWN:
            raise CenderError(
                "That neuron has no id, and so no track; click another, or press Esc."
            )
        self.tool = "select"
        if tool == "swap":
            return self._edit(Editor.swap, self._index, index)
        if tool == "merge":
            return self._edit_track(Editor.merge_tracks, self._track, other)
        return self._edit_track(Editor.swap_tracks, other, other, self.t * (tool == "swap onward"))

    def _edit_track(self, edit: Callable[..., Any], then_selected: int, *arguments: int) -> str:
        """Apply a method of Editor to the selected track, and say what it did."""
        with self.session.editing() as editor:
            edit(editor, self._track, *arguments)
            self._select_track(then_selected)
            return f"Done: {editor.done[-1].action}."

    def delete_track(self) -> str:
        return self._edit_track(Editor.delete_track, UNKNOWN)

    def rename_track(self, text: str) -> str:
        if (id := _parse_new_id(text)) == UNKNOWN:
            raise CenderError("Type the track's new id, or delete it with Shift+Del.")
        return self._edit_track(Editor.rename_track, id, id)

    def split_track(self) -> str:
        self._require_volume()
        self.session.require_splittable_tracks()
        id = self.session.editor.choose_new_id()
        return self._edit_track(Editor.split_track, id, self.t)

    def _move(self, position: Array) -> str:
        message = self._edit(Editor.move, self._index, position)
        self._select_at(position)
        return message

    def drop(self, position: Array) -> str:
        return self._move(self.scene.add_depth(position, self.neurons[self._index].position))

    def move_in_depth(self, slices: float) -> str:
        step = [0, 0, slices * self.session.recording.voxel_size.z]
        message = self._move(self.scene.clip(np.add(self.neurons[self._index].position, step)))
        self._show_selection()
        return message

    def delete(self) -> str:
        message = self._edit(Editor.delete, self._index)
        self.select(None)
        return message

    def rename(self, text: str) -> str:
        id, index = _parse_new_id(text), self._index
        loses = self.session.editor.index_of(self.t, id) not in (None, index)
        message = self._edit(Editor.rename, index, id)
        return message + f" The neuron that was {id} now has no id." * loses

    def confirm(self) -> str:
        if (id := self.neurons[self._index].id) == UNKNOWN:
            raise CenderError("This neuron has no id to confirm; press R to type one.")
        return self._edit(Editor.rename, self._index, id)

    def refit(self) -> str:
        self._require_volume()
        index, before = self.selected, self.neurons
        fitted = self.session.refit(self.t, index)
        if index is not None:
            self._select_at(fitted[index][0] if index in fitted else before[index].position)
        missed = index is not None and index not in fitted
        return f"Done: refit {len(fitted)} neuron(s)." + " This one is on no nucleus." * missed

    def toggle_checked(self) -> str:
        return self._edit(Editor.set_checked, not self.session.editor.volume(self.t).checked)

    def revert(self) -> str:
        editor, t = self.session.editor, self.t
        # Undo reaches back to the last re-tracking, or to the opening of the window.
        first = next((c.before[t] for c in editor.done if t in c.before), editor.volume(t))
        message = self._edit(Editor.revert)
        if self.session.predictions.has_edits and first != UNEDITED:
            log.warning(
                "Edits that these results were tracked with still show. Correct them by hand, or "
                "open the first results and re-track those."
            )
        return message

    def _get_axes(self) -> Sequence[float] | None:
        if (axes := self.session.get_axes(self.t)) or not self.neurons:
            return axes
        guess = fit_axes_to_neurons(stack_positions(self.neurons))
        return np.r_[guess.origin, guess.anterior, guess.ventral].tolist()

    def aim_axes(self, origin: Array, nose: Array) -> list[float]:
        """Return axes that point from `origin` to `nose`, with ventral on the same side as now."""
        _, old, side = np.reshape(self._get_axes() or [0, 0, 1, 0, 0, 1], (3, 2))
        x, y = (nose - origin)[:2] / max(np.linalg.norm((nose - origin)[:2]), 1e-9)
        sign = np.sign(old[0] * side[1] - old[1] * side[0]) or 1
        return [*origin[:2], x, y, -sign * y, sign * x]

    def set_axes(self, axes: Sequence[float]) -> str:
        return self._edit(Editor.set_axes, *np.reshape(axes, (3, 2)))

    def flip_ventral(self) -> str:
        self._require_volume()
        if not (axes := self._get_axes()):
            raise CenderError("This volume has no axes yet; draw them with Head.")
        self.tool = "head"
        return self.set_axes(np.multiply(axes, [1, 1, 1, 1, -1, -1]).tolist())

    def _step_history(self, step: Callable[[Editor], Change], verb: str) -> str:
        with self.session.editing() as editor:
            change = step(editor)
        if change.t == ALL_VOLUMES:
            return f"{verb}: {change.action}."
        self._leave_mean()
        self.scene.go_to(change.t)
        return f"{verb}: {change.action}, in volume {change.t}."

    def undo(self) -> str:
        return self._step_history(Editor.undo, "Undone")

    def redo(self) -> str:
        return self._step_history(Editor.redo, "Redone")

    def _switch_canvas(self, mean: MeanImage | None) -> None:
        self.scene.show_mean(mean)
        self._selected_at, self.tool = None, self.tool if self.tool in MEAN_TOOLS else "select"
        self.scene.draw_neurons(self.neurons, self.with_ids, self.session.names)
        self.show_head()
        self._show_selection()

    def _leave_mean(self) -> None:
        if self.scene.mean:
            self._switch_canvas(None)

    def toggle_mean(self) -> None:
        if not (mean := self.session.predictions.mean):
            raise CenderError("These neurons have no mean image, which only `cender run` makes.")
        self._switch_canvas(None if self.scene.mean else mean)

    def go_to(self, t: int) -> None:
        self._leave_mean()
        self.scene.go_to(min(max(t, 0), len(self.session.recording) - 1))
        self._show_selection()

    def step_slice(self, steps: int) -> None:
        if self.scene.projected:
            self.scene.project(False)
        else:
            self.scene.step_slice(steps)

    def toggle_projection(self) -> None:
        self.scene.project(not self.scene.projected)
        self._show_selection()

    def toggle_ids(self) -> None:
        self.with_ids = not self.with_ids

    def find(self, text: str) -> str | None:
        self._select_track(self.session.parse_id(text.strip()))
        self._show_selection()
        title = self.session.format_title(self.selected_id)
        return f"{title} is not in {self.where}." if self.selected is None else None

    def go_to_uncertain(self, direction: int = 1) -> str:
        t, index = self.queue.step(self.session.editor, direction)
        self.tool = "select"
        self._leave_mean()
        self.scene.project(False)
        self.scene.go_to(t)
        self.select(index)
        self._show_selection()
        self.scene.look_at(stack_positions([self.neurons[index]]), CLOSE_UP_WIDTH)
        return (
            f"Doubt {self.queue.cursor + 1} of {len(self.queue)}. Compare with the volumes before "
            "and after (← →), then confirm or correct it."
        )

    def show_head(self) -> None:
        if len(positions := stack_positions(self.neurons)):
            width = max(1.15 * np.ptp(positions, axis=0).max(), CLOSE_UP_WIDTH)
            self.scene.look_at(positions, width)

    def go_to_suggested(self) -> str:
        session, volumes = self.session, len(self.session.recording)
        self.go_to(find_next_to_label(session.predictions, session.editor, volumes, self.t))
        self.show_head()
        return "Correct every neuron of this volume, then mark it as checked."

    def retrack(self) -> str:
        if self.session.run:
            self.session.run.stop()
            return "Stopping."
        self.session.start_retracking()
        return "Re-tracking. You can go on meanwhile."

    def load_results(self) -> str:
        run = self.session.finish_retracking()
        self.queue = ReviewQueue(self.session.predictions)
        self.warnings.messages += run.warnings
        if self.scene.mean:
            self._switch_canvas(self.session.predictions.mean)
        return f"Now showing the new results in {run.out}."
