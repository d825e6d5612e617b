"""What the window shows: the volume or the mean, the selection, the tool and the message."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cender.core.edits import Neuron
from cender.core.errors import CenderError, one_line
from cender.core.results import MeanImage
from cender.core.types import UNKNOWN, Array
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


class _WarningCollector(logging.Handler):
    """Collects warnings to show in the window, since the terminal is hidden behind it."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


class Navigation:
    """The commands that change only what is shown, and the running of any command."""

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

    def _get_axes(self) -> Sequence[float] | None:
        if (axes := self.session.get_axes(self.t)) or not self.neurons:
            return axes
        guess = fit_axes_to_neurons(stack_positions(self.neurons))
        return np.r_[guess.origin, guess.anterior, guess.ventral].tolist()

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
