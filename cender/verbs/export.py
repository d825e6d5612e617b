"""cender export"""

from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from cender.config import flatten_settings
from cender.core.paths import PathLike, as_path
from cender.inputs.names import NamesSource
from cender.inputs.provenance import recorded_rate, recorded_reading, trace_files
from cender.inputs.recording import RecordingSource, open_recording
from cender.inputs.table import TableSource
from cender.io.centrelines import Table
from cender.io.exports import cender_json, images, matlab, nwb, zephir
from cender.pipeline.export import add_behaviour, gather_export
from cender.verbs._arguments import configurable
from cender.verbs._job import start_job

FORMATS = {"nwb": nwb, "zephir": zephir, "cender": cender_json, "matlab": matlab, "labels": images}


@configurable
def export(
    input: TableSource,
    *,
    out: PathLike,
    recording: RecordingSource | None = None,
    names: NamesSource | None = None,
    behaviour: Table | None = None,
    **settings: Any,
) -> Path:
    """Write results in the formats of other programs (docs/export.md).

    Args:
        input: Results, or a table of neurons.
        out: The folder to write.
        recording: Their recording, which gives the shape, the voxel size and ZephIR's images.
        names: What `name` gave, or a table of id, name. By default, those in the results folder.
        behaviour: As for `correlate`. By default, what that wrote into the results folder.
        **settings: Any that `cender export --help` lists, such as `format="nwb"`.

    Returns:
        The folder.

    Examples:
        >>> folder = cender.export("results", format=["matlab", "zephir"], out="exported")
    """
    recorded = recorded_reading(input) | recorded_rate(input)
    settings = recorded | dict(flatten_settings(settings))
    with (
        start_job("export", settings) as job,
        nullcontext() if recording is None else open_recording(recording, job.config) as opened,
    ):
        config = job.config
        content = gather_export(input, opened, config, names)
        if config.rate and config.rate != recorded.get("rate"):
            content = content.with_rate(config.rate, "rate")
        content = add_behaviour(content, input, behaviour)
        # Every format is checked before any is written.
        written = {name: FORMATS[name].plan_files(content) for name in config.format}
        sources = {"input": input, "recording": recording, "heads": config.table.heads}
        sources |= trace_files(input)
        sources |= {"names": pd.DataFrame({"name": content.names})} if any(content.names) else {}
        sources["behaviour"] = content.behaviour
        if content.uneven_times is not None:
            sources["times"] = pd.DataFrame({"seconds": content.uneven_times})
        for name, files in written.items():
            # Each format is a job of its own, so that a folder can gain them in any order.
            with replace(job, config=config.model_copy(update={"format": (name,)})).part() as part:
                command = f"export format={name}"
                output = part.output(out, files, sources, recording=opened, command=command)
                output.record["recording"] = content.grid.to_dict()
                output.record_paths(names=names, behaviour=behaviour)
                with output.writing() as folder:
                    FORMATS[name].write(content, folder, config)
    return as_path(out)
