"""One recording being proofread: its findings, the edits, their file, and re-tracking."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cender.core.edits import Place, VolumeEdits
from cender.core.errors import CenderError
from cender.core.types import Recording
from cender.editing.background import BackgroundRun
from cender.editing.cautions import cautions
from cender.editing.editor import Editor
from cender.editing.findings import Findings, earlier
from cender.editing.labels_file import LabelsFile
from cender.editing.refitting import Fitted, refitted
from cender.editing.whereabouts import next_results, seen_from
from cender.editing.withdrawals import brought_back
from cender.io.grid import Grid
from cender.pipeline.anchors import require_edits_inside
from cender.pipeline.config import Config

log = logging.getLogger(__name__)


@dataclass
class Session:
    recording: Recording
    config: Config
    findings: Findings
    file: LabelsFile
    run_arguments: dict[str, Any]  # with which `cender.run` would read and analyse the recording
    resources: ExitStack  # keeps the recording open
    names: Mapping[int, str]  # of the cells, by id
    problem: str | None = field(default=None, init=False)  # why the edits are not saved
    run: BackgroundRun | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        require_edits_inside(self.file.saved, Grid.of(self.recording))
        self.editor = Editor(self.findings.neurons, self.file.saved)
        channel = self.config.channels.reference
        self.cautions = list(cautions(self.recording, channel, self.findings, self.file))
        for caution in self.cautions:
            log.warning("%s", caution)
        self._offered: set[tuple[int, VolumeEdits]] = set()  # all that the run may have read

    @contextmanager
    def editing(self) -> Iterator[Editor]:
        """What is done to the editor is saved at once, so that a crash loses nothing."""
        try:
            yield self.editor
        finally:
            self.save()

    def save(self) -> None:
        """A failure is noted in `problem`, and the edits are then kept in `file.copy`."""
        if not self.problem and self.editor.edits == self.file.saved:
            return
        try:
            theirs, self.problem = self.editor.adopt(self.file.save(self.editor.edits)), None
        except CenderError as error:
            theirs, self.problem = [], str(error)
            self.file.keep_copy(self.editor.edits)
        if self.run:
            self._offered.update(self.file.saved.items())
        if theirs:
            log.warning("Another window's edits of %d volume(s) were taken in.", len(theirs))

    def save_as(self, path: Path) -> None:
        if path.exists():
            raise CenderError(f"{path} exists and is never replaced; choose a new name.")
        other = LabelsFile(path)
        other.save(self.editor.edits)
        self.file.drop_copy()
        self.file, self.problem = other, None

    @property
    def would_lose_edits(self) -> bool:
        return self.problem is not None and self.file.copy is None

    def title(self, id: int) -> str:
        return f"Neuron {id} {self.names.get(id, '')}".strip()

    def id_meant(self, text: str) -> int:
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
        return self.editor.volume(t).axes or self.findings.axes(t)

    def refit(self, t: int, index: int | None) -> Fitted:
        """Around a neuron, or else around every neuron that was added, moved or deleted."""
        neurons, edits = self.editor.neurons(t), self.editor.volume(t)
        chosen = [n for n in neurons if n.place != Place.DETECTED and not n.ellipsoid]
        spots = [n.position for n in (chosen if index is None else [neurons[index]])]
        around = np.reshape(spots or edits.deleted[-1:], (-1, 3))
        volume = self.recording.read(t, self.config.channels.reference)
        fitted = refitted(volume, self.recording.voxel_size, neurons, around)
        with self.editing() as editor:
            editor.reshape(t, fitted)
        return fitted

    def start_retracking(self) -> None:
        self.save()
        if self.problem:
            raise CenderError(f"Re-tracking reads the saved labels. {self.problem}")
        if self.run:
            raise CenderError("Re-tracking is under way already.")
        tables = {"neurons": self.findings.source, "labels": self.file.path}
        if not self.file.path.exists():
            if self.findings.source is not None and len(self.findings.traces):
                raise CenderError("Nothing has been edited, so re-tracking would change nothing.")
            self.file.save(self.editor.edits)  # so that the results lead back to these labels
        self._offered = set(self.file.saved.items())
        out, arguments = next_results(self.file.path), self.run_arguments | tables
        self.run = BackgroundRun(out, {k: seen_from(out.parent, v) for k, v in arguments.items()})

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
        findings = earlier(run.out, self.recording, self.config)
        # The new results hold the edits, so undoing one could no longer take it back.
        editor = Editor(findings.neurons, self.editor.edits)
        if volumes := brought_back(self._offered, self.editor, editor):
            raise CenderError(
                f"{run.out.name} holds an edit of volume {volumes[0]} that you took back "
                "meanwhile, so the window stays with the earlier results. Re-track again."
            )
        self.findings, self.editor = findings, editor
        return run

    def close(self) -> None:
        self.save()
        if self.run:
            self.run.stop()
            self.run.wait()
            self.run = None
        self.resources.close()
