"""cender rebend"""

import logging
from pathlib import Path
from typing import Any

from cender.core.errors import CenderError
from cender.core.paths import PathLike, as_path
from cender.io.grid import Grid
from cender.pipeline.config import flattened
from cender.pipeline.digests import file_digest
from cender.pipeline.inputs import TableSource, load_table
from cender.pipeline.plausibility import check_inside
from cender.pipeline.provenance import (
    READING_SETTINGS,
    manifest_of,
    places_of,
    reading_settings,
    source_of_ids,
)
from cender.pipeline.results import NEURON_FILES, Results, saved
from cender.pipeline.unbent import ARRAYS, RECORDING, raw_points, raw_regions, read_map
from cender.verbs.job import start

MOST_STEPS_BACK = 10

log = logging.getLogger(__name__)


def _require_found_in(folder: Path, source: TableSource) -> None:
    """Results name their input, which leads back to a recording if nothing has been moved."""
    for _ in range(MOST_STEPS_BACK):
        name = manifest_of(source).get("inputs", {}).get("input")
        places = [it for it in places_of(name, as_path(source)) if it.exists()] if name else []
        if not places:
            return
        source = places[0]
        if source.name == RECORDING and (theirs := source.with_name(ARRAYS)).is_file():
            if file_digest(theirs) != file_digest(folder / ARRAYS):
                raise CenderError(
                    f"These neurons were found in {source}, which has another map than {folder}; "
                    f"give map={source.parent}."
                )
            return


def rebend(
    input: TableSource, *, map: PathLike, out: PathLike | None = None, **settings: Any
) -> Results:
    """The neurons of a recording that `unbend` straightened, where the raw one shows them."""
    folder = as_path(map)
    bend_map, manifest = read_map(folder)
    # Recorded with the results, so that the next verb reads the raw recording in the same way.
    reading = {key: it for key, it in manifest["config"].items() if key in READING_SETTINGS}
    reading = dict(flattened(reading))
    reading |= {
        key: it for key, it in reading_settings(input).items() if key.startswith("channels.")
    }
    _require_found_in(folder, input)
    with start("rebend", reading | dict(flattened(settings))) as job:
        straight = Grid.stated(bend_map.voxel_size, manifest["straight"]["shape"])
        loaded, name = load_table(input, job.config, straight), str(folder / RECORDING)
        if loaded.grid.shape not in (None, straight.shape):
            raise CenderError(
                f"These neurons were found in a recording of shape {loaded.grid.shape}, but {name} "
                f"has {straight.shape}; give the neurons of that one."
            )
        neurons, regions = loaded.tables.neurons, loaded.tables.regions
        check_inside(neurons, straight, name)
        if (blank := ~bend_map.mapped[neurons["t"]]).any():
            log.warning("%d neuron(s) are left out: their volumes had no centreline.", blank.sum())
            neurons = neurons[~blank].reset_index(drop=True)
            if regions is not None:
                regions = regions[bend_map.mapped[regions["t"]]].reset_index(drop=True)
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
