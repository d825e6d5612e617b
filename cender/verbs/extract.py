"""cender extract"""

import logging
from typing import Any

from cender.core.errors import CenderError
from cender.core.paths import PathLike
from cender.core.types import UNKNOWN
from cender.io.grid import Grid
from cender.pipeline.cluster import open_cluster
from cender.pipeline.config import flattened
from cender.pipeline.extracting import warn_if_off_nuclei
from cender.pipeline.inputs import TableSource, load_table, require_inside
from cender.pipeline.provenance import filled_positions, reading_settings, require_neurons_of
from cender.pipeline.recordings import RecordingSource, open_recording
from cender.pipeline.results import TRACE_FILES, Results
from cender.pipeline.stages import measured
from cender.verbs.job import start
from cender.verbs.working import carried_out, runner_for

log = logging.getLogger(__name__)


def extract(
    input: RecordingSource, *, neurons: TableSource, out: PathLike | None = None, **settings: Any
) -> Results:
    """Measure traces and raw intensities in a recording, at the neurons that have an id."""
    settings = reading_settings(neurons) | dict(flattened(settings))
    with start("extract", settings) as job, open_recording(input, job.config) as recording:
        config, loaded = job.config, load_table(neurons, job.config, Grid.of(recording))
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
            require_neurons_of(output.path, tables.neurons)
        warn_if_off_nuclei(recording, tables.neurons, config.channels.reference)
        filled = filled_positions(neurons) if config.traces.use_filled else None
        with open_cluster(config) as cluster:
            runner = runner_for(input, recording, cluster, config)
            return carried_out(
                lambda work: measured(work, tables.neurons, filled, config, tables.regions),
                recording,
                runner,
                output,
            )
