"""One recording being proofread: its predictions, the edits, their file, and re-tracking."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cender.config import Config
from cender.core.edits import ALL_VOLUMES, Neuron, Origin, VolumeEdits, get_track_edits
from cender.core.errors import CenderError
from cender.core.types import Recording
from cender.editing.background import BackgroundRun
from cender.editing.editor import Editor
from cender.editing.labels_file import LabelsFile
from cender.editing.paths import choose_results_folder, make_relative
from cender.editing.predictions import Predictions, load_predictions
from cender.editing.refitting import FittedNeurons, refit_neurons
from cender.inputs.checks import describe_misplaced
from cender.inputs.edits import require_edits_inside
from cender.io.grid import Grid
from cender.tracking.edits import are_misplaced, edit_neuron_ids
from cender.tracking.track_edits import REMOVED, plan_track_edits

log = logging.getLogger(__name__)


def _check_applied(editor: Editor, t: int, edits: VolumeEdits) -> list[bool]:
    """Return, for each deletion, position and id among the edits, whether the editor shows it."""
    neurons = editor.neurons(t)
    shown = [editor.index_at(t, spot) is None for spot in edits.deleted]
    for neuron in edits.neurons:
        index = editor.index_at(t, neuron.position)
        named = index is not None and neuron.has_fixed_id and neurons[index].id == neuron.id
        shown += [index is not None, named]
    return shown


def _has_other_tracks(editor: Editor, submitted: VolumeEdits) -> bool:
    """Whether the editor's results were tracked with a track edit that it no longer has."""
    if editor.table is None:
        return False
    built_in = plan_track_edits(editor.table, editor.edits | {ALL_VOLUMES: submitted}).built_in
    return submitted.tracks[:built_in] != get_track_edits(editor.edits)[:built_in]


def find_restored_edits(
    submitted: Iterable[tuple[int, VolumeEdits]], current: Editor, retracked: Editor
) -> list[int]:
    """Find the volumes in which new results would restore an edit that the user took back."""
    restored = set()
    for t, edits in submitted:
        if t == ALL_VOLUMES:
            restored |= {t} if _has_other_tracks(retracked, edits) else set()
        elif edits != current.volume(t):
            before, after = _check_applied(current, t, edits), _check_applied(retracked, t, edits)
            if any(new and not old for old, new in zip(before, after, strict=True)):
                restored.add(t)
    return sorted(restored)


@dataclass
class Session:
    recording: Recording
    config: Config
    predictions: Predictions
    file: LabelsFile
    run_arguments: dict[str, Any]  # with which `cender.run` would read and analyse the recording
    resources: ExitStack  # keeps the recording open
    names: Mapping[int, str]  # of the cells, by id
    save_error: str | None = field(default=None, init=False)  # why the edits are not saved
    run: BackgroundRun | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        require_edits_inside(self.file.saved, Grid.from_recording(self.recording))
        self.editor = Editor(self.predictions.neurons, self.file.saved, self.predictions.table)
        self._submitted: set[tuple[int, VolumeEdits]] = set()  # all that the run may have read
        self.warnings = list(self._find_warnings())
        for warning in self.warnings:
            log.warning("%s", warning)

    def _find_warnings(self) -> Iterator[str]:
        file, predictions, channel = self.file, self.predictions, self.config.channels.reference
        for backup in file.find_backups():
            yield f"{backup} holds edits that could not be saved; open it as labels=."
        if file.other_columns:
            yield (
                f"Your next edit removes the column(s) {', '.join(file.other_columns)} from "
                f"{file.path.name}; to keep them, choose Save as first."
            )
        if predictions.source is None:  # comparing would mean detecting
            return
        if problem := describe_misplaced(self.recording, predictions.table, channel):
            yield problem
        if problem := self.editor.plan.warning:
            yield problem
        if are_misplaced(predictions.neurons, file.saved):
            yield (
                f"Most edits in {file.path.name} lie on no neuron of these results. If they are "
                "another recording's, close this window and give a new name as labels=."
            )

    @contextmanager
    def editing(self) -> Iterator[Editor]:
        """Yield the editor, and save its edits at once, so that a crash loses nothing."""
        try:
            yield self.editor
        finally:
            self.save()

    def save(self) -> None:
        """Save the edits. On failure, set `save_error` and write them to `file.backup`."""
        if not self.save_error and self.editor.edits == self.file.saved:
            return
        try:
            merged, self.save_error = self.editor.adopt(self.file.save(self.editor.edits)), None
        except CenderError as error:
            merged, self.save_error = [], str(error)
            self.file.write_backup(self.editor.edits)
        if self.run:
            self._submitted.update(self.file.saved.items())
        if merged:
            what = "whole tracks" if ALL_VOLUMES in merged else f"{len(merged)} volume(s)"
            log.warning("Another window's edits of %s were taken in.", what)

    def save_as(self, path: Path) -> None:
        if path.exists():
            raise CenderError(f"{path} exists and is never replaced; choose a new name.")
        other = LabelsFile(path)
        other.save(self.editor.edits)
        self.file.remove_backup()
        self.file, self.save_error = other, None

    @property
    def would_lose_edits(self) -> bool:
        return self.save_error is not None and self.file.backup is None

    def format_title(self, id: int) -> str:
        return f"Neuron {id} {self.names.get(id, '')}".strip()

    def parse_id(self, text: str) -> int:
        """Return the id that a number or a cell's name stands for."""
        if text.isdecimal():
            return int(text)
        for id, name in self.names.items():
            if name.rstrip("?").upper() == text.rstrip("?").upper():
                return id
        if self.names:
            raise CenderError(f"No neuron is named {text}.")
        raise CenderError(f"An id is a whole number from 0, not {text!r}.")

    def get_mean_neurons(self) -> list[Neuron]:
        """Return the mean image's neurons, with the ids that their tracks now start with."""
        neurons = edit_neuron_ids(self.editor.plan.pending, 0, self.predictions.mean_neurons)
        return [neuron for neuron in neurons if neuron.id != REMOVED]

    def require_splittable_tracks(self) -> None:
        """Refuse at once an edit from some volume on, if re-tracking would refuse it."""
        if self.predictions.has_marks:
            raise CenderError(
                f"tracker={self.config.tracker.name} follows each id from its first volume. To "
                "change a track from here on, correct the neurons in this volume and re-track."
            )

    def get_axes(self, t: int) -> tuple[float, ...] | None:
        return self.editor.volume(t).axes or self.predictions.axes(t)

    def refit(self, t: int, index: int | None) -> FittedNeurons:
        """Refit around one neuron, or else around all that were added, moved or deleted."""
        neurons, edits = self.editor.neurons(t), self.editor.volume(t)
        chosen = [n for n in neurons if n.place != Origin.DETECTED and not n.ellipsoid]
        positions = [n.position for n in (chosen if index is None else [neurons[index]])]
        around = np.reshape(positions or edits.deleted[-1:], (-1, 3))
        volume = self.recording.read(t, self.config.channels.reference)
        fitted = refit_neurons(volume, self.recording.voxel_size, neurons, around)
        with self.editing() as editor:
            editor.reshape(t, fitted)
        return fitted

    def start_retracking(self) -> None:
        self.save()
        if self.save_error:
            raise CenderError(f"Re-tracking reads the saved labels. {self.save_error}")
        if self.run:
            raise CenderError("Re-tracking is under way already.")
        tables = {"neurons": self.predictions.source, "labels": self.file.path}
        if not self.file.path.exists():
            if self.predictions.source is not None and len(self.predictions.traces):
                raise CenderError("Nothing has been edited, so re-tracking would change nothing.")
            self.file.save(self.editor.edits)  # so that the results lead back to these labels
        self._submitted = set(self.file.saved.items())
        out, arguments = choose_results_folder(self.file.path), self.run_arguments | tables
        relative = {name: make_relative(out.parent, value) for name, value in arguments.items()}
        self.run = BackgroundRun(out, relative)

    def finish_retracking(self) -> BackgroundRun:
        """Wait for the new results, and go on with those."""
        assert self.run
        run, self.run = self.run, None
        run.wait()
        if not run.succeeded:
            outcome = "was stopped." if run.stopped else f"failed. {run.last_line}"
            raise CenderError(f"Re-tracking {outcome}")
        predictions = load_predictions(run.out, self.recording, self.config)
        # The new results hold the edits, so undoing one could no longer take it back.
        editor = Editor(predictions.neurons, self.editor.edits, predictions.table)
        if volumes := find_restored_edits(self._submitted, self.editor, editor):
            what = "a whole track" if volumes[0] == ALL_VOLUMES else f"volume {volumes[0]}"
            raise CenderError(
                f"{run.out.name} holds an edit of {what} that you took back "
                "meanwhile, so the window stays with the earlier results. Re-track again."
            )
        self.predictions, self.editor = predictions, editor
        return run

    def close(self) -> None:
        self.save()
        if self.run:
            self.run.stop()
            self.run.wait()
            self.run = None
        self.resources.close()
