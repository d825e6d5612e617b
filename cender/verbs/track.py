"""cender track"""

import logging
from typing import Any

from cender.config import flatten_settings
from cender.core.paths import PathLike
from cender.core.results import Results
from cender.inputs.edits import load_edits
from cender.inputs.linking import warn_if_heads_unused
from cender.inputs.provenance import recorded_reading, recorded_tracker
from cender.inputs.table import TableSource, load_table
from cender.io.grid import Grid
from cender.pipeline.methods import MethodLoader
from cender.pipeline.track import track_given
from cender.store.results import TRACK_FILES, save_results
from cender.training.devices import describe_device, report_device, resolve_device
from cender.verbs._arguments import configurable
from cender.verbs._job import start_job

log = logging.getLogger(__name__)


@configurable
def track(
    input: TableSource,
    *,
    out: PathLike | None = None,
    model: PathLike | None = None,
    labels: TableSource | None = None,
    **settings: Any,
) -> Results:
    """Give each neuron the same id in every volume. Rows keep their order.

    Args:
        input: Results, or a table of t, x, y, z in µm. Any ids in it stay as they are.
        out: The folder to write. Without it, nothing is saved.
        model: A folder from `train`. Without it, the ids are learned from the input itself.
        labels: The edits from `view`, or other labels. The input's own ids are then only guesses,
            which these correct.
        **settings: Any that `cender track --help` lists, such as `tracker="cpd"`.

    Returns:
        The `neurons` with `id` and `confidence`, and the tables `filled`, `volumes` and `to_label`.

    Examples:
        >>> tracked = cender.track(cender.detect("worm.tif"), out="tracked")
    """
    methods = MethodLoader(model)
    settings = recorded_reading(input) | dict(flatten_settings(settings))  # handed on to `extract`
    with start_job("track", settings, methods.choices) as job:
        loaded, tracker = load_table(input, job.config, Grid()), methods.load_tracker(job)
        before = recorded_tracker(input)
        if before != job.config.tracker.name and not {"tracker", "tracker.name"} & {*settings}:
            log.warning("The input was tracked with tracker=%s; name it to use it again.", before)
        warn_if_heads_unused(job.config.table, tracker.settings)
        grid = Grid.from_values(job.config.voxel_size) | loaded.grid
        edits = None if labels is None else load_edits(labels, job.config, grid)
        facts: dict[str, Any] = {"model": methods.used, "ids_from": tracker.ids_from}
        sources = {"input": input, "labels": labels, "heads": job.config.table.heads}
        output = job.optional_output(out, TRACK_FILES, sources, **facts)
        if output and grid.to_dict():
            output.record["recording"] = grid.to_dict()  # handed on to `evaluate` and `export`
        report_device(describe_device(resolve_device(job.config.device)), output)
        return save_results(track_given(tracker, loaded.tables, input, edits, job.config), output)
