"""cender unbend"""

from pathlib import Path
from typing import Any

from cender.core.paths import PathLike
from cender.inputs.recording import RecordingSource, open_recording
from cender.io.centrelines import Table
from cender.io.manifests import MAP
from cender.pipeline.unbend import align_centrelines, centreline_files
from cender.posture.unbending import build_bend_map
from cender.store.bend_map import RECORDING, UNBENT_FILES, write_unbent
from cender.verbs._arguments import configurable
from cender.verbs._job import start_job


@configurable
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
    """Straighten a recording slice by slice, along the centrelines of its behaviour movie.

    Args:
        input: The recording: a file, folder or glob, or a (T, C, Z, Y, X) array.
        centrelines: A folder from `centreline`, or a table of t, point, x, y.
        pairs: A table of points that both cameras see: behaviour_x, behaviour_y, x, y.
        out: The folder for the straight recording, and for the map that `rebend` takes.
        times: A table of t, seconds or t, slice, seconds for the recording.
        frame_times: A table of t, seconds for the behaviour movie.
        **settings: Any that `cender unbend --help` lists, such as `unbend={"flashes": True}`.

    Returns:
        The path of the straight recording.

    Examples:
        >>> path = cender.unbend("worm.tif", centrelines="posture", pairs="pairs.csv", out="flat")
    """
    tables = centreline_files(centrelines) | {
        "pairs": pairs,
        "times": times,
        "frame_times": frame_times,
    }
    with start_job("unbend", settings) as job, open_recording(input, job.config) as recording:
        config = job.config
        output = job.output(out, UNBENT_FILES, {"input": input, **tables}, MAP, recording)
        if not output.is_current:
            aligned = align_centrelines(recording, tables, config)
            bend_map = build_bend_map(
                recording, config.channels.reference, aligned.centrelines, config.unbend
            )
            with output.writing() as folder:
                output.record |= aligned.facts | write_unbent(
                    folder, recording, bend_map, aligned.rate
                )
    return output.path / RECORDING
