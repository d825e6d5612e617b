"""cender atlas"""

from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from cender.core.errors import CenderError
from cender.core.paths import PathLike, as_path, is_path
from cender.inputs.atlas import find_tuned_atlas, load_named_heads
from cender.inputs.table import TableSource
from cender.io.manifests import ATLAS
from cender.pipeline.atlas import build_published_atlas, learn_atlas
from cender.store.atlas import ATLAS_FILES, digest_atlas, read_atlas, summarise_atlas, write_atlas
from cender.verbs._arguments import configurable
from cender.verbs._job import start_job


@configurable
def atlas(
    input: TableSource,
    *,
    out: PathLike,
    tune: PathLike | None = None,
    finer_head: TableSource | None = None,
    finer_tail: TableSource | None = None,
    **settings: Any,
) -> Path:
    """Build an atlas for `name` from your own animals, or tune an atlas to them.

    Args:
        input: A table of animal, name, x, y, z and any r, g, b.
        out: The atlas folder to write.
        tune: "shipped", or an atlas folder. It keeps its cells, and adapts to your animals.
        finer_head: With `preset="paper"`: a table of heads, to align into the whole body.
        finer_tail: The same for tails.
        **settings: Any that `cender atlas --help` lists, such as `table={"units": "nm"}`.

    Returns:
        The folder, for `atlas=` of `name`.

    Examples:
        >>> folder = cender.atlas("animals.csv", tune="shipped", out="my_atlas")
    """
    given = {"input": input, "finer_head": finer_head, "finer_tail": finer_tail}
    sources: dict[str, Any] = {key: table for key, table in given.items() if table is not None}
    with start_job("atlas", settings) as job, threadpool_limits(1, "blas"):
        config = job.config
        if len(sources) > 1 and config.preset != "paper":
            raise CenderError(
                f"{list(sources)[1]}= needs preset=paper. Otherwise, put all animals in one table."
            )
        if tune is not None and config.preset == "paper":
            raise CenderError("The published atlas has no matcher; leave out tune= or preset=.")
        animals, *finer = (
            load_named_heads(table, config, str(table) if is_path(table) else "The table")
            for table in sources.values()
        )
        tuned = None if tune is None else find_tuned_atlas(tune, as_path(out))
        start = read_atlas(tuned) if tuned else None
        facts: dict[str, Any] = {"tuned": digest_atlas(tuned)} if tuned else {}
        output = job.output(out, ATLAS_FILES, sources, ATLAS, animals=len(animals), **facts)
        output.record_paths(tune=tune)
        if output.is_current:
            return as_path(out)
        if config.preset == "paper":
            cells, table = build_published_atlas(animals, finer)
        else:
            table = summarise_atlas(cells := learn_atlas(animals, start, config, output))
        with output.writing() as folder:
            write_atlas(cells, table, folder)
    return as_path(out)
