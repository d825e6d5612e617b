"""cender rebend"""

import logging
from pathlib import Path
from typing import Any

from cender.config import flatten_settings
from cender.core.errors import CenderError
from cender.core.paths import PathLike, as_path
from cender.core.results import Results
from cender.inputs.checks import check_inside
from cender.inputs.provenance import (
    READING_SETTINGS,
    candidate_paths,
    find_manifest,
    recorded_reading,
    source_of_ids,
)
from cender.inputs.table import TableSource, load_table
from cender.io.grid import Grid
from cender.pipeline.unbend import rebend_points, rebend_regions
from cender.store.bend_map import ARRAYS, RECORDING, read_map
from cender.store.digests import file_digest
from cender.store.results import NEURON_FILES, save_results
from cender.verbs._arguments import configurable
from cender.verbs._job import start_job

MAX_STEPS_BACK = 10

log = logging.getLogger(__name__)


def _require_found_in(folder: Path, source: TableSource) -> None:
    """Results name their input, which leads back to a recording if nothing has been moved."""
    for _ in range(MAX_STEPS_BACK):
        name = find_manifest(source).get("inputs", {}).get("input")
        paths = [p for p in candidate_paths(name, as_path(source)) if p.exists()] if name else []
        if not paths:
            return
        source = paths[0]
        if source.name == RECORDING and (other_map := source.with_name(ARRAYS)).is_file():
            if file_digest(other_map) != file_digest(folder / ARRAYS):
                raise CenderError(
                    f"These neurons were found in {source}, which has another map than {folder}; "
                    f"give map={source.parent}."
                )
            return


@configurable
def rebend(
    input: TableSource, *, map: PathLike, out: PathLike | None = None, **settings: Any
) -> Results:
    """Map the neurons of a straightened recording back to the raw one.

    Args:
        input: Results, or a table of neurons, from the straight recording.
        map: The folder that `unbend` wrote.
        out: The folder to write. Without it, nothing is saved.
        **settings: Any that `cender rebend --help` lists, such as `table={"units": "voxels"}`.

    Returns:
        The `neurons` and any `regions`, where the raw recording shows them.

    Examples:
        >>> raw = cender.rebend("results", map="flat", out="raw")
    """
    folder = as_path(map)
    bend_map, manifest = read_map(folder)
    # Recorded with the results, so that the next verb reads the raw recording in the same way.
    reading = {key: value for key, value in manifest["config"].items() if key in READING_SETTINGS}
    reading = dict(flatten_settings(reading))
    reading |= {
        key: value for key, value in recorded_reading(input).items() if key.startswith("channels.")
    }
    _require_found_in(folder, input)
    with start_job("rebend", reading | dict(flatten_settings(settings))) as job:
        straight = Grid.from_values(bend_map.voxel_size, manifest["straight"]["shape"])
        loaded, name = load_table(input, job.config, straight), str(folder / RECORDING)
        if loaded.grid.shape not in (None, straight.shape):
            raise CenderError(
                f"These neurons were found in a recording of shape {loaded.grid.shape}, but {name} "
                f"has {straight.shape}; give the neurons of that one."
            )
        neurons, regions = loaded.tables.neurons, loaded.tables.regions
        check_inside(neurons, straight, name)
        if (blank := ~bend_map.is_mapped[neurons["t"]]).any():
            log.warning("%d neuron(s) are left out: their volumes had no centreline.", blank.sum())
            neurons = neurons[~blank].reset_index(drop=True)
            if regions is not None:
                regions = regions[bend_map.is_mapped[regions["t"]]].reset_index(drop=True)
        ids_from, sources = source_of_ids(input), {"input": input, "map": folder / ARRAYS}
        output = job.optional_output(out, NEURON_FILES[:2], sources, ids_from=ids_from)
        if output:
            output.record["recording"] = manifest["recording"]
        return save_results(
            Results(
                neurons=rebend_points(neurons, bend_map),
                regions=None if regions is None else rebend_regions(regions, bend_map),
                ids_from=ids_from,
            ),
            output,
        )
