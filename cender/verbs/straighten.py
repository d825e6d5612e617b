"""cender straighten"""

from typing import Any

import numpy as np

from cender.core.errors import CenderError
from cender.core.paths import PathLike
from cender.core.results import Results
from cender.inputs.checks import check_inside
from cender.inputs.recording import RecordingSource, open_recording
from cender.inputs.table import TableSource, load_table
from cender.io.grid import Grid
from cender.io.tables import DECIMALS, XYZ, rows_by_volume
from cender.naming.published.hull import find_hull
from cender.naming.published.straightening import straighten_worm
from cender.store.results import NEURON_FILES, save_results
from cender.verbs._arguments import configurable
from cender.verbs._job import start_job


@configurable
def straighten(
    input: TableSource, *, recording: RecordingSource, out: PathLike | None = None, **settings: Any
) -> Results:
    """Straighten the nuclei of a whole worm along its outline, and scale it to 800 µm.

    Args:
        input: A table of the nuclei's x, y, z in µm.
        recording: An image of the whole body. The outline is that of the reference channel, in the
            volume that each nucleus's t names.
        out: The folder to write. Without it, nothing is saved.
        **settings: Any that `cender straighten --help` lists, such as `nose=(12, 40)`.

    Returns:
        The `neurons`, with x running from 0 at the nose to 800 µm at the tail.

    Examples:
        >>> straight = cender.straighten("nuclei.csv", recording="body.tif").neurons
    """
    with start_job("straighten", settings) as job, open_recording(recording, job.config) as image:
        config, grid = job.config, Grid.from_recording(image)
        nuclei = load_table(input, config, grid, timeless=True).tables.neurons
        if "t" not in nuclei and nuclei["animal"].nunique() > 1:
            raise CenderError("The table has several animals; straighten each with its own image.")
        in_plane = nuclei.assign(t=nuclei.get("t", 0), z=0.0)  # the image may be a single slice
        check_inside(in_plane, grid, image.name)
        sources = {"input": input, "recording": recording}
        output = job.optional_output(out, NEURON_FILES[:1], sources, images={"recording": image})
        positions = np.array(nuclei[XYZ], float)
        for t, rows in rows_by_volume(in_plane).items():
            hull = find_hull(image.read(t, config.channels.reference), image.voxel_size[:2])
            positions[rows] = straighten_worm(hull, positions[rows], config.nose).round(DECIMALS)
        return save_results(
            Results(neurons=nuclei.assign(**dict(zip(XYZ, positions.T, strict=True)))), output
        )
