"""cender rebend"""

from typing import Any

from cender.core.errors import CenderError
from cender.core.paths import PathLike, as_path
from cender.io.grid import Grid
from cender.pipeline.config import flattened
from cender.pipeline.inputs import TableSource, load_table
from cender.pipeline.plausibility import check_inside
from cender.pipeline.provenance import READING_SETTINGS, source_of_ids
from cender.pipeline.results import NEURON_FILES, Results, saved
from cender.pipeline.unbent import ARRAYS, RECORDING, raw_points, raw_regions, read_map
from cender.verbs.job import start


def rebend(
    input: TableSource, *, map: PathLike, out: PathLike | None = None, **settings: Any
) -> Results:
    """The neurons of a recording that `unbend` straightened, where the raw one shows them."""
    folder = as_path(map)
    bend_map, manifest = read_map(folder)
    # Recorded with the results, so that the next verb reads the raw recording in the same way.
    reading = {key: it for key, it in manifest["config"].items() if key in READING_SETTINGS}
    with start("rebend", dict(flattened(reading)) | dict(flattened(settings))) as job:
        straight = Grid.stated(bend_map.voxel_size, manifest["straight"]["shape"])
        loaded, name = load_table(input, job.config, straight), str(folder / RECORDING)
        if loaded.grid.shape not in (None, straight.shape):
            raise CenderError(
                f"These neurons were found in a recording of shape {loaded.grid.shape}, but {name} "
                f"has {straight.shape}; give the neurons of that one."
            )
        neurons, regions = loaded.tables.neurons, loaded.tables.regions
        check_inside(neurons, straight, name)
        ids_from, sources = source_of_ids(input), {"input": input, "map": folder / ARRAYS}
        output = job.optional_output(out, NEURON_FILES[:2], sources, ids_from=ids_from)
        if output:
            output.record["recording"] = manifest["recording"]
        return saved(
            Results(
                neurons=raw_points(neurons, bend_map),
                regions=None if regions is None else raw_regions(regions, bend_map),
                ids_from=ids_from,
            ),
            output,
        )
