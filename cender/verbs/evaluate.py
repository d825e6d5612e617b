"""cender evaluate"""

import json
import logging
import os
from dataclasses import replace
from typing import Any

import numpy as np

from cender.config import Config
from cender.core.errors import CenderError
from cender.core.methods import RECOGNIZER
from cender.core.paths import PathLike, as_path
from cender.core.results import Results
from cender.core.types import UNKNOWN, Points
from cender.evaluation.scores import (
    VolumePair,
    rename_traces,
    score_centres,
    score_identities,
    score_mutual_neighbours,
    score_overlaps,
    score_traces,
)
from cender.inputs.checks import warn_if_outside
from cender.inputs.provenance import find_manifest, source_of_ids, trace_files
from cender.inputs.table import TableSource, load_table
from cender.io.grid import Grid
from cender.io.tables import NeuronTables, read_traces, volume_column
from cender.pipeline.methods import MethodLoader
from cender.tracking.tables import track_table, warn_of_odd_spacing
from cender.training.devices import describe_device, report_device, resolve_device
from cender.verbs._arguments import configurable
from cender.verbs._job import start_job
from cender.verbs.simulate import ACTIVITY

SCORES = "scores.json"

log = logging.getLogger(__name__)


def pair_volumes(found: NeuronTables, labels: NeuronTables) -> list[VolumePair]:
    volumes, nothing = found.volumes(), Points.unidentified(np.empty((0, 3)))
    return [(volumes.get(key, nothing), true) for key, true in labels.volumes().items()]


def _has_ids(tables: NeuronTables) -> bool:
    return bool((tables.neurons["id"] != UNKNOWN).any())


def score_tables(
    found: NeuronTables, labels: NeuronTables, radius: float, rename: bool
) -> dict[str, Any]:
    """Each score that both sides have the columns for."""
    pairs = pair_volumes(found, labels)
    scores: dict[str, Any] = {"volumes": len(pairs), **score_centres(pairs, radius)}
    scores |= score_mutual_neighbours(pairs)
    if found.regions is not None and labels.regions is not None:
        scores |= score_overlaps(pairs)
    if _has_ids(found) and _has_ids(labels):
        scores |= {"ids_renamed": rename, **score_identities(pairs, radius, rename)}
    return scores


def score_activity(
    input: TableSource, labels: TableSource, pairs: list[VolumePair], radius: float, rename: bool
) -> dict[str, float]:
    """If the input has traces, and the labels are a folder with the true activity."""
    source = input.traces if isinstance(input, Results) else trace_files(input).get("traces")
    if source is None or not isinstance(labels, str | os.PathLike):
        return {}
    if not (file := as_path(labels) / ACTIVITY).is_file():
        return {}
    traces = read_traces(source)
    traces = rename_traces(traces, pairs, radius) if rename else traces
    return score_traces(traces, read_traces(file))


def _load_both(input: TableSource, labels: TableSource, config: Config) -> list[NeuronTables]:
    """Labels in voxels take their size from the results, unless voxel_size= is given."""
    found = load_table(input, config, Grid())
    grid = Grid.from_values(config.voxel_size) | found.grid
    truth = load_table(labels, config, grid).tables
    warn_if_outside(truth.neurons, grid, "the recording")
    if len(truth.neurons):
        warn_of_odd_spacing(list(truth.volumes().values()))
    return [found.tables, truth]


def format_scores(scores: dict[str, Any]) -> bytes:
    return (json.dumps(scores, indent=2) + "\n").encode()


@configurable
def evaluate(
    input: TableSource,
    *,
    labels: TableSource,
    model: PathLike | None = None,
    out: PathLike | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Score results against labels, in the labelled volumes.

    Args:
        input: Results, or a table of neurons.
        labels: The true neurons, or a folder from `simulate`, which also scores the traces.
        model: The model that gave the results. The volumes it was trained on are left out.
        out: A folder for scores.json.
        **settings: Any that `cender evaluate --help` lists, such as `evaluation={"radius": 2}`.

    Returns:
        The scores by name, which docs/benchmarks.md explains.

    Examples:
        >>> f1 = cender.evaluate("results", labels="labels.csv")["f1_centres"]
    """
    methods = MethodLoader(model)
    with start_job("evaluate", settings, methods.choices) as job:
        config, ids_from = job.config, source_of_ids(input)
        found, truth = _load_both(input, labels, config)
        if methods.model:
            seen = truth.neurons[volume_column(truth.neurons)].isin(methods.model.seen_volumes)
            log.info(
                "%d labelled volume(s) are left out, since the model was trained on them. "
                "For another recording, leave out model=.",
                truth.neurons[volume_column(truth.neurons)][seen].nunique(),
            )
            truth = replace(truth, neurons=truth.neurons[~seen].reset_index(drop=True))
        elif ids_from == "model":
            log.warning("Volumes that the model was trained on count too; model= leaves them out.")
        if corrections := find_manifest(input).get("inputs", {}).get("labels"):
            log.warning(
                "These results were tracked with %s, so any of those labels is right by "
                "construction; score other volumes, or the results from before.",
                corrections,
            )
        if truth.neurons.empty:
            raise CenderError(
                "No labelled volume is left to score. Label more volumes, or train on fewer with "
                "training.volumes=."
            )

        rename = config.evaluation.rename
        if rename == "auto":
            rename = ids_from == "recording"
        scores = score_tables(found, truth, config.evaluation.radius, rename)
        if "end_to_end" in scores:
            scores |= score_activity(
                input, labels, pair_volumes(found, truth), config.evaluation.radius, rename
            )
        if len(found.neurons) and scores["recall_centres"] < 0.1:
            log.warning(
                "Hardly any label is near a neuron of the input. Check that both are in µm, and "
                "that t numbers the same volumes."
            )
        device = None
        if methods.model and RECOGNIZER in methods.model and _has_ids(truth):
            hidden = replace(truth, neurons=truth.neurons.assign(id=UNKNOWN), axes=found.axes)
            tracker, device = methods.load_tracker(job), resolve_device(config.device)
            tracked = track_table(hidden, tracker, device, config.seed)
            pairs = pair_volumes(NeuronTables(tracked.neurons), truth)
            on_labels = score_identities(pairs, 0.01, tracker.ids_from == "recording")
            scores["top1_on_labels"] = on_labels["end_to_end"]

        sources = {"input": input, "labels": labels, "heads": config.table.heads}
        output = job.optional_output(out, (SCORES,), sources, model=methods.used)
        if device:
            report_device(describe_device(device), output)
        if output:
            with output.writing() as folder:
                (folder / SCORES).write_bytes(format_scores(scores))
    return scores
