"""cender evaluate"""

import json
import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cender.core.errors import CenderError
from cender.core.paths import PathLike, as_path
from cender.core.types import UNKNOWN, Points
from cender.evaluation.scores import (
    Pair,
    centre_scores,
    identity_scores,
    mutual_scores,
    overlap_scores,
    renamed_traces,
    trace_scores,
)
from cender.io.grid import Grid
from cender.io.signals import traces_table
from cender.io.tables import NeuronTables, volume_column
from cender.pipeline.config import Config
from cender.pipeline.inputs import TableSource, load_table
from cender.pipeline.models import RECOGNIZER
from cender.pipeline.plausibility import warn_of_strays
from cender.pipeline.provenance import manifest_of, source_of_ids, trace_files
from cender.pipeline.results import Results
from cender.pipeline.tracking import track_neurons
from cender.pipeline.tracking_checks import warn_of_odd_spacing
from cender.training.devices import resolve_device
from cender.verbs.job import start
from cender.verbs.simulate import ACTIVITY
from cender.verbs.trained import Weights

SCORES = "scores.json"

log = logging.getLogger(__name__)


def paired(found: NeuronTables, labels: NeuronTables) -> list[Pair]:
    volumes, nothing = found.volumes(), Points.unidentified(np.empty((0, 3)))
    return [(volumes.get(key, nothing), true) for key, true in labels.volumes().items()]


def _has_ids(tables: NeuronTables) -> bool:
    return bool((tables.neurons["id"] != UNKNOWN).any())


def score(found: NeuronTables, labels: NeuronTables, radius: float, rename: bool) -> dict[str, Any]:
    """Each score that both sides have the columns for."""
    pairs = paired(found, labels)
    scores: dict[str, Any] = {"volumes": len(pairs), **centre_scores(pairs, radius)}
    scores |= mutual_scores(pairs)
    if found.regions is not None and labels.regions is not None:
        scores |= overlap_scores(pairs)
    if _has_ids(found) and _has_ids(labels):
        scores |= {"ids_renamed": rename, **identity_scores(pairs, radius, rename)}
    return scores


def activity_scores(
    input: TableSource, labels: TableSource, pairs: list[Pair], radius: float, rename: bool
) -> dict[str, float]:
    """If the input has traces, and the labels are a folder with the true activity."""
    source = input.traces if isinstance(input, Results) else trace_files(input).get("traces")
    if source is None or not isinstance(labels, str | os.PathLike):
        return {}
    if not (file := as_path(labels) / ACTIVITY).is_file():
        return {}
    traces = traces_table(source)
    traces = renamed_traces(traces, pairs, radius) if rename else traces
    return trace_scores(traces, traces_table(file))


def _both_tables(input: TableSource, labels: TableSource, config: Config) -> list[NeuronTables]:
    """Labels in voxels take their size from the results, unless voxel_size= is given."""
    found = load_table(input, config, Grid())
    grid = Grid.stated(config.voxel_size) | found.grid
    truth = load_table(labels, config, grid).tables
    warn_of_strays(truth.neurons, grid, "the recording")
    if len(truth.neurons):
        warn_of_odd_spacing(list(truth.volumes().values()))
    return [found.tables, truth]


def write_scores(scores: dict[str, Any], folder: Path) -> None:
    (folder / SCORES).write_text(json.dumps(scores, indent=2) + "\n", "utf-8")


def evaluate(
    input: TableSource,
    *,
    labels: TableSource,
    model: PathLike | None = None,
    out: PathLike | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Scores by name (docs/benchmarks.md). With `model`, its training volumes are left out."""
    weights = Weights(model)
    with start("evaluate", settings, weights.choices) as job:
        config, ids_from = job.config, source_of_ids(input)
        found, truth = _both_tables(input, labels, config)
        if weights.model:
            seen = truth.neurons[volume_column(truth.neurons)].isin(weights.model.seen_volumes)
            log.info(
                "%d labelled volume(s) are left out, since the model was trained on their t. "
                "For another recording, leave out model=.",
                truth.neurons[volume_column(truth.neurons)][seen].nunique(),
            )
            truth = replace(truth, neurons=truth.neurons[~seen].reset_index(drop=True))
        elif ids_from == "model":
            log.warning("Volumes that the model was trained on count too; model= leaves them out.")
        if anchors := manifest_of(input).get("inputs", {}).get("labels"):
            log.warning(
                "These results were tracked with %s, so any of those labels is right by "
                "construction; score other volumes, or the results from before.",
                anchors,
            )
        if truth.neurons.empty:
            raise CenderError(
                "No labelled volume is left to score; label some that were not trained on."
            )

        rename = config.evaluation.rename
        if rename == "auto":
            rename = ids_from == "recording"
        scores = score(found, truth, config.evaluation.radius, rename)
        if "end_to_end" in scores:
            scores |= activity_scores(
                input, labels, paired(found, truth), config.evaluation.radius, rename
            )
        if len(found.neurons) and scores["recall_centres"] < 0.1:
            log.warning(
                "Hardly any label is near a neuron of the input. Check that both are in µm, and "
                "that t numbers the same volumes."
            )
        if weights.model and RECOGNIZER in weights.model and _has_ids(truth):
            hidden = replace(truth, neurons=truth.neurons.assign(id=UNKNOWN), axes=found.axes)
            tracker = weights.tracker(job)
            tracked = track_neurons(hidden, tracker, resolve_device(config.device), config.seed)
            pairs = paired(NeuronTables(tracked.neurons), truth)
            on_labels = identity_scores(pairs, 0.01, tracker.ids_from == "recording")
            scores["top1_on_labels"] = on_labels["end_to_end"]

        sources = {"input": input, "labels": labels, "heads": config.table.heads}
        if output := job.optional_output(out, (SCORES,), sources, model=weights.used):
            with output.writing() as folder:
                write_scores(scores, folder)
    return scores
