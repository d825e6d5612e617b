"""cender watch"""

from typing import Any

from cender.core.paths import PathLike, as_path
from cender.core.results import Results
from cender.pipeline.live import plan_live_run
from cender.pipeline.methods import MethodLoader
from cender.pipeline.watch import watch_and_save
from cender.verbs._arguments import configurable
from cender.verbs._job import start_job


@configurable
def watch(
    input: PathLike, *, out: PathLike, model: PathLike | None = None, **settings: Any
) -> Results:
    """Follow a recording while the microscope writes it, and end with the usual results.

    It ends when no file has changed for `live.timeout` seconds, after `reading.volumes` volumes,
    or at Ctrl+C.

    Args:
        input: The folder, or a glob, that the image files appear in.
        out: The folder for live.html and live.csv, and in the end for the tables and the report.
        model: A folder from `train`. Without it, the ids are learned from the first volumes.
        **settings: Any that `cender watch --help` lists, such as `live={"timeout": 60}`.

    Returns:
        The neurons, traces and other tables, with the same ids as live.csv.

    Examples:
        >>> results = cender.watch("todays_worm", out="watched")
    """
    methods = MethodLoader(model)
    with start_job("watch", settings, methods.choices) as job:
        return watch_and_save(plan_live_run(job, methods), as_path(input), as_path(out))
