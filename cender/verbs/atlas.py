"""cender atlas"""

from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from cender.core.errors import CenderError
from cender.core.paths import PathLike, as_path, is_path
from cender.inputs.atlas import build_atlas, load_named_heads
from cender.inputs.table import TableSource
from cender.io.manifests import ATLAS
from cender.pipeline.atlas import build_published_atlas
from cender.store.atlas import ATLAS_FILES, summarise_atlas, write_atlas
from cender.verbs._arguments import configurable
from cender.verbs._job import start_job


@configurable
def atlas(
    input: TableSource,
    *,
    out: PathLike,
    finer_head: TableSource | None = None,
    finer_tail: TableSource | None = None,
    **settings: Any,
) -> Path:
    """Build an atlas for `name` from your own animals.

    Args:
        input: A table of animal, name, x, y, z and any r, g, b.
        out: The atlas folder to write.
        finer_head: With `preset="paper"`: a table of heads, to align into the whole body.
        finer_tail: The same for tails.
        **settings: Any that `cender atlas --help` lists, such as `table={"units": "nm"}`.

    Returns:
        The folder, for `atlas=` of `name`.

    Example:
        >>> folder = cender.atlas("animals.csv", out="my_atlas")
    """
    given = {"input": input, "finer_head": finer_head, "finer_tail": finer_tail}
    sources: dict[str, Any] = {key: table for key, table in given.items() if table is not None}
    with start_job("atlas", settings) as job, threadpool_limits(1, "blas"):
        config = job.config
        if len(sources) > 1 and config.preset != "paper":
            raise CenderError(
                f"{list(sources)[1]}= needs preset=paper. Otherwise, put all animals in one table."
            )
        animals, *finer = (
            load_named_heads(table, config, str(table) if is_path(table) else "The table")
            for table in sources.values()
        )
        output = job.output(out, ATLAS_FILES, sources, ATLAS, animals=len(animals))
        if config.preset == "paper":
            cells, table = build_published_atlas(animals, finer)
        else:
            table = summarise_atlas(cells := build_atlas(animals))
        with output.writing() as folder:
            write_atlas(cells, table, folder)
    return as_path(out)
