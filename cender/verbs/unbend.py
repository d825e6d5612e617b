"""cender unbend"""

from pathlib import Path
from typing import Any

from cender.core.paths import PathLike
from cender.io.centrelines import Table
from cender.io.manifests import MAP
from cender.pipeline.recordings import RecordingSource, open_recording
from cender.pipeline.streams import aligned_centrelines, centreline_files
from cender.pipeline.unbent import RECORDING, UNBENT_FILES, write_unbent
from cender.posture.unbending import bend_map_of
from cender.verbs.job import start


def unbend(
    input: RecordingSource,
    *,
    centrelines: Table,
    pairs: Table,
    out: PathLike,
    times: Table | None = None,
    frame_times: Table | None = None,
    **settings: Any,
) -> Path:
    """Write the straightened recording, and the map that `rebend` takes. Returns the former."""
    tables = centreline_files(centrelines) | {
        "pairs": pairs,
        "times": times,
        "frame_times": frame_times,
    }
    with start("unbend", settings) as job, open_recording(input, job.config) as recording:
        config = job.config
        output = job.output(out, UNBENT_FILES, {"input": input, **tables}, MAP, recording)
        if not output.is_current:
            aligned = aligned_centrelines(recording, tables, config)
            bend_map = bend_map_of(
                recording, config.channels.reference, aligned.centrelines, config.unbend
            )
            with output.writing() as folder:
                output.record |= aligned.facts | write_unbent(
                    folder, recording, bend_map, aligned.rate
                )
    return output.path / RECORDING
