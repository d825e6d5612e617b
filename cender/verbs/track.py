"""cender track"""

import logging
from typing import Any

from cender.core.paths import PathLike
from cender.io.grid import Grid
from cender.pipeline.anchors import load_anchors
from cender.pipeline.config import flattened
from cender.pipeline.corrections import warn_if_unused
from cender.pipeline.inputs import TableSource, load_table
from cender.pipeline.provenance import is_as_tracked, manifest_of, reading_settings
from cender.pipeline.results import TRACK_FILES, Results, saved
from cender.pipeline.retracking import retrack
from cender.pipeline.tracking import track_neurons
from cender.training.devices import resolve_device
from cender.verbs.job import start
from cender.verbs.trained import Weights

log = logging.getLogger(__name__)


def track(
    input: TableSource,
    *,
    out: PathLike | None = None,
    model: PathLike | None = None,
    labels: TableSource | None = None,
    **settings: Any,
) -> Results:
    """Give identities to the rows of a points table or of earlier results, keeping their order.

    With `labels`, those are the anchors, and the input's own ids are guesses to be corrected.
    """
    weights = Weights(model)
    settings = reading_settings(input) | dict(flattened(settings))  # handed on to `extract`
    with start("track", settings, weights.choices) as job:
        loaded, tracker = load_table(input, job.config, Grid()), weights.tracker(job)
        before = manifest_of(input).get("config", {}).get("tracker", {}).get("name", "cender")
        if before != job.config.tracker.name and not {"tracker", "tracker.name"} & {*settings}:
            log.warning("The input was tracked with tracker=%s; name it to use it again.", before)
        warn_if_unused(job.config.table, tracker.settings)
        grid = Grid.stated(job.config.voxel_size) | loaded.grid
        edits = None if labels is None else load_anchors(labels, job.config, grid)
        facts: dict[str, Any] = {"model": weights.used, "ids_from": tracker.ids_from}
        sources = {"input": input, "labels": labels, "heads": job.config.table.heads}
        output = job.optional_output(out, TRACK_FILES, sources, **facts)
        if output and grid.facts():
            output.record["recording"] = grid.facts()  # handed on to `evaluate` and `export`
        device, seed = resolve_device(job.config.device), job.config.seed
        if edits is not None:
            return saved(retrack(loaded.tables, edits, tracker, device, seed), output)
        tracked = track_neurons(
            loaded.tables, tracker, device, seed, retracking=is_as_tracked(input)
        )
        return saved(tracked, output)
