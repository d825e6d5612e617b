"""cender extract"""

from typing import Any

from cender.core.errors import CenderError
from cender.core.paths import PathLike
from cender.core.types import UNKNOWN
from cender.pipeline.config import flattened
from cender.pipeline.extracting import extract_traces, warn_if_off_nuclei
from cender.pipeline.inputs import TableSource, load_neurons, require_inside
from cender.pipeline.provenance import filled_positions, reading_settings
from cender.pipeline.recordings import RecordingSource, open_recording
from cender.pipeline.results import TRACE_FILES, Results, saved
from cender.verbs.job import start


def extract(
    input: RecordingSource, *, neurons: TableSource, out: PathLike | None = None, **settings: Any
) -> Results:
    """Measure traces and raw intensities in a recording, at the neurons that have an id."""
    settings = reading_settings(neurons) | dict(flattened(settings))
    with start("extract", settings) as job, open_recording(input, job.config) as recording:
        tables = load_neurons(neurons, job.config, recording)
        require_inside(tables, recording)
        if (tables.neurons["id"] == UNKNOWN).all():
            raise CenderError("None of the neurons has an id; run `cender track` on them first.")
        sources = {"input": input, "neurons": neurons}
        output = job.optional_output(out, TRACE_FILES, sources, recording=recording)
        warn_if_off_nuclei(recording, tables.neurons, job.config.channels.reference)
        filled = filled_positions(neurons) if job.config.traces.use_filled else None
        traces, intensities = extract_traces(recording, tables.neurons, filled, job.config)
    return saved(Results(traces=traces, intensities=intensities), output)
