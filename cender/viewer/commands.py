"""The keys, buttons and clicks that edit or re-track. Each returns a message for the user."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cender.core.edits import ALL_VOLUMES, UNEDITED
from cender.core.errors import CenderError
from cender.core.types import UNKNOWN, Array
from cender.editing.editor import Change, Editor
from cender.editing.review import ReviewQueue, describe_changes, describe_incomplete_checks
from cender.viewer.navigation import TRACK_TOOLS, Navigation

log = logging.getLogger(__name__)


def _parse_new_id(text: str) -> int:
    if (text := text.strip()) and not (text.isdecimal() and len(text) < 20):
        raise CenderError(f"An id is a whole number from 0, not {text!r}.")
    return int(text or UNKNOWN)


class Commands(Navigation):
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
        checked = not self.session.editor.volume(self.t).checked
        self._edit(Editor.set_checked, checked)
        state = "now checked, and is a label" if checked else "no longer checked"
        return f"This volume is {state}."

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

    def retrack(self) -> str:
        if self.session.run:
            self.session.run.stop()
            return "Stopping."
        self.session.start_retracking()
        return "Re-tracking. You can go on meanwhile."

    def load_results(self) -> str:
        before = self.session.predictions
        run = self.session.finish_retracking()
        after = self.session.predictions
        self.queue = ReviewQueue(after)
        self.warnings.messages += run.warnings
        if problem := describe_incomplete_checks(before, after, self.session.editor):
            log.warning("%s", problem)
        if self.scene.mean:
            self._switch_canvas(after.mean)
        return f"Now showing the new results in {run.out}. {describe_changes(before, after)}"
