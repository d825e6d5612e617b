"""cender centreline"""

from typing import Any

import pandas as pd

from cender.core.paths import PathLike
from cender.core.types import Array
from cender.inputs.recording import RecordingSource, open_movie
from cender.io.centrelines import CENTRELINES, FRAMES, build_centreline_table
from cender.io.tables import write_table
from cender.pipeline.centreline import build_frame_table, warn_of_poor_frames
from cender.posture.centrelines import find_centrelines
from cender.report.centrelines import draw_centreline_sheet, select_sheet_frames
from cender.verbs._arguments import configurable
from cender.verbs._job import start_job

SHEET = "centrelines.png"


@configurable
def centreline(
    input: RecordingSource, *, out: PathLike | None = None, **settings: Any
) -> pd.DataFrame:
    """Find the body's centreline in each frame of a behaviour movie.

    Args:
        input: A video, images as for a recording, or a (T, Y, X) array.
        out: The folder to write. Without it, nothing is saved.
        **settings: Any that `cender centreline --help` lists, such as `rate=15`.

    Returns:
        A row for each point of each frame, from the nose to the tail, in pixels.

    Examples:
        >>> centrelines = cender.centreline("behaviour.avi", out="posture")
    """
    with start_job("centreline", settings) as job, open_movie(input, job.config) as movie:

        def read(t: int) -> Array:
            return movie.read(t, job.config.channels.reference)[0]

        output = job.optional_output(
            out, (CENTRELINES, FRAMES, SHEET), {"input": input}, images={"input": movie}
        )
        found = find_centrelines(read, len(movie), job.config.centreline)
        warn_of_poor_frames(found, movie)
        table = build_centreline_table(found.points, found.widths)
        if output:
            with output.writing() as folder:
                write_table(table, folder / CENTRELINES)
                write_table(build_frame_table(found, movie.rate), folder / FRAMES)
                (folder / SHEET).write_bytes(
                    draw_centreline_sheet(read, found.points, select_sheet_frames(found))
                )
        return table
