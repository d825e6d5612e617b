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
from cender.verbs._job import start_job


def atlas(
    input: TableSource,
    *,
    out: PathLike,
    finer_head: TableSource | None = None,
    finer_tail: TableSource | None = None,
    **settings: Any,
) -> Path:
    """Build an atlas for `name` from a table of animals with named cells. Returns the folder."""
    given = {"input": input, "finer_head": finer_head, "finer_tail": finer_tail}
    sources: dict[str, Any] = {key: it for key, it in given.items() if it is not None}
    with start_job("atlas", settings) as job, threadpool_limits(1, "blas"):
        config = job.config
        if len(sources) > 1 and config.preset != "paper":
            raise CenderError(
                f"{list(sources)[1]}= needs preset=paper. Otherwise, put all animals in one table."
            )
        animals, *finer = (
            load_named_heads(it, config, str(it) if is_path(it) else "The table")
            for it in sources.values()
        )
        output = job.output(out, ATLAS_FILES, sources, ATLAS, animals=len(animals))
        if config.preset == "paper":
            cells, table = build_published_atlas(animals, finer)
        else:
            table = summarise_atlas(cells := build_atlas(animals))
        with output.writing() as folder:
            write_atlas(cells, table, folder)
    return as_path(out)
