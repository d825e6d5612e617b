"""cender extract"""

import logging
from dataclasses import replace
from typing import Any

from cender.config import flatten_settings
from cender.core.errors import CenderError
from cender.core.paths import PathLike
from cender.core.results import Results
from cender.core.types import UNKNOWN
from cender.execution.cluster import open_cluster
from cender.execution.resuming import open_steps
from cender.inputs.checks import warn_if_misplaced
from cender.inputs.provenance import load_filled, recorded_reading, require_same_neurons
from cender.inputs.recording import RecordingSource, open_recording
from cender.inputs.table import TableSource, load_table, require_inside
from cender.io.grid import Grid
from cender.pipeline.check import check_acquisition, use_channel_names
from cender.pipeline.extract import extract_traces
from cender.store.results import TRACE_FILES, save_results
from cender.verbs._arguments import configurable
from cender.verbs._job import start_job

log = logging.getLogger(__name__)


@configurable
def extract(
    input: RecordingSource, *, neurons: TableSource, out: PathLike | None = None, **settings: Any
) -> Results:
    """Measure the activity of the neurons that have an id.

    Args:
        input: The recording: a file, folder or glob, or a (T, C, Z, Y, X) array.
        neurons: The results of `track`, or a table of t, id, x, y, z in µm.
        out: The folder to write. Without it, nothing is saved.
        **settings: Any that `cender extract --help` lists, such as `traces={"method": "mean"}`.

    Returns:
        The `traces`, the raw `intensities`, the `calibration`, and `times` if the rate is known.

    Examples:
        >>> traces = cender.extract("worm.tif", neurons="labels.csv").traces
    """
    settings = recorded_reading(neurons) | dict(flatten_settings(settings))
    with start_job("extract", settings) as job, open_recording(input, job.config) as recording:
        job = use_channel_names(job, recording)
        config, loaded = job.config, load_table(neurons, job.config, Grid.from_recording(recording))
        tables, shape = loaded.tables, loaded.grid.shape or recording.shape
        if shape[-2:] != recording.shape[-2:]:
            log.warning(
                "These neurons were found in images of another size than those of %s. If those "
                "were straightened, `cender rebend` must take them back first.",
                recording.name,
            )
        require_inside(tables, recording)
        if (tables.neurons["id"] == UNKNOWN).all():
            raise CenderError("None of the neurons has an id; run `cender track` on them first.")
        sources = {"input": input, "neurons": neurons}
        output = job.optional_output(out, TRACE_FILES, sources, recording=recording)
        if output:
            require_same_neurons(output.path, tables.neurons)
        findings, _ = check_acquisition(recording, job)
        warn_if_misplaced(recording, tables.neurons, config.channels.reference)
        filled = load_filled(neurons) if config.traces.use_filled else None
        tracked = Results(
            neurons=tables.neurons, regions=tables.regions, filled=filled, findings=findings
        )
        with (
            open_cluster(config) as cluster,
            open_steps(input, recording, config, cluster, output) as steps,
        ):
            whole = extract_traces(steps, steps.hold(tracked), config).join()
            results = replace(whole, neurons=None, regions=None, filled=None)
            save_results(results, output, steps.skipped)
        steps.raise_if_skipped(results, output)
    return results
