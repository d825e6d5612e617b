"""cender view"""

import logging
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from cender.config import flatten_settings
from cender.core.errors import CenderError, import_extra
from cender.core.paths import PathLike, as_path, is_path
from cender.editing.labels_file import LabelsFile
from cender.editing.paths import find_labels, find_recording, resolve_results
from cender.editing.predictions import detect_on_demand, load_predictions
from cender.editing.session import Session
from cender.inputs.names import NamesSource, load_shown_names
from cender.inputs.provenance import inherit_settings
from cender.inputs.recording import (
    RecordingSource,
    measured_channels,
    open_recording,
)
from cender.inputs.table import TableSource, is_table
from cender.io.recordings.listing import list_members
from cender.pipeline.check import require_trained_channel, use_channel_names
from cender.pipeline.methods import MethodLoader
from cender.verbs._arguments import configurable
from cender.verbs._job import start_job
from cender.viewer.display import require_display

PATH_SETTINGS = ("traces.beads", "traces.control", "table.heads")

log = logging.getLogger(__name__)


def _absolute(source: Any) -> Any:
    """Re-tracking happens later, when the working folder may be another."""
    return as_path(source).absolute() if is_path(source) else source


def _recording_and_neurons(input: Any, recording: Any, neurons: Any) -> tuple[Any, Any]:
    if is_path(input) and not as_path(input).exists() and not list_members(as_path(input)):
        raise CenderError(f"{input} does not exist; give a results folder or a recording.")
    if not is_table(input):
        if recording is not None:
            raise CenderError("input= is a recording already; give its results as neurons=.")
        return input, resolve_results(as_path(neurons)) if is_path(neurons) else neurons
    if neurons is not None:
        raise CenderError("With neurons=, input= must be the recording.")
    if recording is None and not is_path(input):
        raise CenderError("A table does not say which recording it belongs to; add recording=.")
    input = resolve_results(as_path(input)) if is_path(input) else input
    return find_recording(as_path(input)) if recording is None else recording, input


def open_session(
    input: RecordingSource | TableSource,
    *,
    recording: RecordingSource | None = None,
    neurons: TableSource | None = None,
    labels: PathLike | None = None,
    model: PathLike | None = None,
    names: NamesSource | None = None,
    **settings: Any,
) -> Session:
    """All that `view` works on, without its window. The caller closes it."""
    source, neurons = map(_absolute, _recording_and_neurons(input, recording, neurons))
    if labels is None:
        if not (named := next(filter(is_path, (neurons, source)), None)):
            raise CenderError("With an array, give labels=, the file in which to keep the edits.")
        labels = find_labels(named)
    methods, settings = MethodLoader(model), dict(flatten_settings(settings))
    inherited = {} if neurons is None else inherit_settings(neurons, settings, model)
    with start_job("view", inherited | settings, methods.choices) as job, ExitStack() as resources:
        file = LabelsFile(as_path(labels))
        opened = resources.enter_context(open_recording(source, job.config))
        job = use_channel_names(job, opened)
        config = job.config
        measured_channels(opened, config.channels)
        if neurons is None:
            detector = methods.load_detector(job)
            require_trained_channel(methods.trained_channel, job, opened)
            predictions = detect_on_demand(detector, opened, config)
        else:
            predictions = load_predictions(neurons, opened, config)
        paths = {key: _absolute(settings[key]) for key in PATH_SETTINGS if key in settings}
        paths |= {"input": source, "model": _absolute(model)}
        arguments = settings | paths | {"progress": True}
        shown = load_shown_names(names, neurons, predictions.table)
        session = Session(opened, config, predictions, file, arguments, ExitStack(), shown)
        session.resources.push(resources.pop_all())
    return session


@configurable
def view(
    input: RecordingSource | TableSource,
    *,
    recording: RecordingSource | None = None,
    neurons: TableSource | None = None,
    labels: PathLike | None = None,
    model: PathLike | None = None,
    names: NamesSource | None = None,
    **settings: Any,
) -> Path:
    """Open results or a recording in napari, to correct and label it, until the window closes.

    Args:
        input: Results, or a recording.
        recording: With results: their recording, if it has been moved.
        neurons: With a recording: results or a table. Without it, the neurons are detected.
        labels: The table that keeps your edits; by default NAME-labels.csv beside the input.
        model: A folder from `train`. Without it, the shipped weights are used.
        names: What `name` gave, or a table of id, name. By default, those in the results folder.
        **settings: Any that `cender view --help` lists, such as `channels={"reference": 1}`.

    Returns:
        The path of the table of edits, which exists once something has been edited.

    Examples:
        >>> labels = cender.view("results")
    """
    import_extra("napari", "view", "The viewer")
    session = open_session(
        input,
        recording=recording,
        neurons=neurons,
        labels=labels,
        model=model,
        names=names,
        **settings,
    )
    with ExitStack() as on_failure:
        on_failure.callback(session.close)
        require_display()
        import_extra("cender.viewer.window", "view", "The viewer").show(session)
        on_failure.pop_all()
    if session.file.path.exists():
        log.info("Your edits are in %s.", session.file.backup or session.file.path)
    return session.file.path
