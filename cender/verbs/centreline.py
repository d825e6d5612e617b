"""cender centreline"""

from typing import Any

import pandas as pd

from cender.core.paths import PathLike
from cender.core.types import Array
from cender.io.centrelines import CENTRELINES, FRAMES, centreline_table
from cender.io.tables import write_table
from cender.pipeline.behaviour import frame_table, open_movie, warn_of_doubts
from cender.pipeline.recordings import RecordingSource
from cender.posture.centrelines import find_centrelines
from cender.report.centrelines import centreline_sheet, telling_frames
from cender.verbs.job import start

SHEET = "centrelines.png"


def centreline(
    input: RecordingSource, *, out: PathLike | None = None, **settings: Any
) -> pd.DataFrame:
    """The centreline in each frame of a movie or a (T, Y, X) array, in pixels from the nose."""
    with start("centreline", settings) as job, open_movie(input, job.config) as movie:

        def read(t: int) -> Array:
            return movie.read(t, job.config.channels.reference)[0]

        output = job.optional_output(
            out, (CENTRELINES, FRAMES, SHEET), {"input": input}, images={"input": movie}
        )
        found = find_centrelines(read, len(movie), job.config.centreline)
        warn_of_doubts(found, movie)
        table = centreline_table(found.points, found.widths)
        if output:
            with output.writing() as folder:
                write_table(table, folder / CENTRELINES)
                write_table(frame_table(found, movie.rate), folder / FRAMES)
                (folder / SHEET).write_bytes(
                    centreline_sheet(read, found.points, telling_frames(found))
                )
        return table
