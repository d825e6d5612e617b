"""cender atlas"""

from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from cender.core.paths import PathLike, as_path, is_path
from cender.io.manifests import ATLAS
from cender.pipeline.atlas_files import ATLAS_FILES, write_atlas
from cender.pipeline.atlases import atlas_of, load_nuclei, named_heads
from cender.pipeline.inputs import TableSource
from cender.verbs.job import start


def atlas(input: TableSource, *, out: PathLike, **settings: Any) -> Path:
    """Build an atlas for `name` from a table of animals with named cells. Returns the folder."""
    with start("atlas", settings) as job, threadpool_limits(1, "blas"):
        source = str(input) if is_path(input) else "The table"
        heads = named_heads(load_nuclei(input, job.config), job.config, source)
        output = job.output(out, ATLAS_FILES, {"input": input}, ATLAS, animals=len(heads))
        with output.writing() as folder:
            write_atlas(atlas_of(heads), folder)
    return as_path(out)
