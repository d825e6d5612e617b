"""One recording being proofread: its findings, the edits, their file, and re-tracking."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cender.config import Config
from cender.core.edits import Origin, VolumeEdits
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
from cender.tracking.edits import are_misplaced

log = logging.getLogger(__name__)


def _find_warnings(
    recording: Recording, channel: int, findings: Predictions, file: LabelsFile
) -> Iterator[str]:
    for copy in file.find_backups():
        yield f"{copy} holds edits that could not be saved; open it as labels=."
    if file.other_columns:
        yield (
            f"Your next edit removes the column(s) {', '.join(file.other_columns)} from "
            f"{file.path.name}; to keep them, choose Save as first."
        )
    if findings.source is None:  # comparing would mean detecting
        return
    if problem := describe_misplaced(recording, findings.table, channel):
        yield problem
    if are_misplaced(findings.neurons, file.saved):
        yield (
            f"Most edits in {file.path.name} lie on no neuron of these results. If they are "
            "another recording's, close this window and give a new name as labels=."
        )


def _check_applied(editor: Editor, t: int, edits: VolumeEdits) -> list[bool]:
    """For each deletion, position and id among the edits, whether the editor shows it."""
    neurons = editor.neurons(t)
    shown = [editor.index_at(t, spot) is None for spot in edits.deleted]
    for neuron in edits.neurons:
        index = editor.index_at(t, neuron.position)
        named = index is not None and neuron.has_fixed_id and neurons[index].id == neuron.id
        shown += [index is not None, named]
    return shown


def find_restored_edits(
    offered: Iterable[tuple[int, VolumeEdits]], now: Editor, retracked: Editor
) -> list[int]:
    """The volumes in which the new results would restore an edit that the person took back."""
    return sorted(
        {
            t
            for t, edits in offered
            if edits != now.volume(t)
            for before, after in zip(
                _check_applied(now, t, edits), _check_applied(retracked, t, edits), strict=True
            )
            if after and not before
        }
    )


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
        self.editor = Editor(self.predictions.neurons, self.file.saved)
        channel = self.config.channels.reference
        self.warnings = list(_find_warnings(self.recording, channel, self.predictions, self.file))
        for caution in self.warnings:
            log.warning("%s", caution)
        self._submitted: set[tuple[int, VolumeEdits]] = set()  # all that the run may have read

    @contextmanager
    def editing(self) -> Iterator[Editor]:
        """What is done to the editor is saved at once, so that a crash loses nothing."""
        try:
            yield self.editor
        finally:
            self.save()

    def save(self) -> None:
        """A failure is noted in `problem`, and the edits are then kept in `file.copy`."""
        if not self.save_error and self.editor.edits == self.file.saved:
            return
        try:
            theirs, self.save_error = self.editor.adopt(self.file.save(self.editor.edits)), None
        except CenderError as error:
            theirs, self.save_error = [], str(error)
            self.file.write_backup(self.editor.edits)
        if self.run:
            self._submitted.update(self.file.saved.items())
        if theirs:
            log.warning("Another window's edits of %d volume(s) were taken in.", len(theirs))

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

    def title(self, id: int) -> str:
        return f"Neuron {id} {self.names.get(id, '')}".strip()

    def parse_id(self, text: str) -> int:
        """By a number, or by a cell's name."""
        if text.isdecimal():
            return int(text)
        for id, name in self.names.items():
            if name.rstrip("?").upper() == text.rstrip("?").upper():
                return id
        if self.names:
            raise CenderError(f"No neuron is named {text}.")
        raise CenderError(f"An id is a whole number from 0, not {text!r}.")

    def axes(self, t: int) -> tuple[float, ...] | None:
        return self.editor.volume(t).axes or self.predictions.axes(t)

    def refit(self, t: int, index: int | None) -> FittedNeurons:
        """Around a neuron, or else around every neuron that was added, moved or deleted."""
        neurons, edits = self.editor.neurons(t), self.editor.volume(t)
        chosen = [n for n in neurons if n.place != Origin.DETECTED and not n.ellipsoid]
        spots = [n.position for n in (chosen if index is None else [neurons[index]])]
        around = np.reshape(spots or edits.deleted[-1:], (-1, 3))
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
        self.run = BackgroundRun(
            out, {k: make_relative(out.parent, v) for k, v in arguments.items()}
        )

    def finish_retracking(self) -> BackgroundRun:
        """Wait for the new results, and go on with those."""
        assert self.run
        run, self.run = self.run, None
        run.wait()
        if not run.succeeded:
            raise CenderError(
                "Re-tracking was stopped."
                if run.stopped
                else f"Re-tracking failed. {run.last_line}"
            )
        findings = load_predictions(run.out, self.recording, self.config)
        # The new results hold the edits, so undoing one could no longer take it back.
        editor = Editor(findings.neurons, self.editor.edits)
        if volumes := find_restored_edits(self._submitted, self.editor, editor):
            raise CenderError(
                f"{run.out.name} holds an edit of volume {volumes[0]} that you took back "
                "meanwhile, so the window stays with the earlier results. Re-track again."
            )
        self.predictions, self.editor = findings, editor
        return run

    def close(self) -> None:
        self.save()
        if self.run:
            self.run.stop()
            self.run.wait()
            self.run = None
        self.resources.close()
