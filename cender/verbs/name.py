"""cender name"""

import logging
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd
from threadpoolctl import threadpool_limits

from cender.core.errors import CenderError
from cender.core.paths import PathLike, as_path, is_path
from cender.core.results import Results
from cender.execution.job import Job
from cender.inputs.atlas import atlas_folder, load_atlas, load_nuclei, typical_length
from cender.inputs.names import NamesSource, load_id_names, name_traces
from cender.inputs.provenance import trace_files
from cender.inputs.recording import RecordingSource
from cender.inputs.table import TableSource, is_table
from cender.io.names import GUESS, ID_NAMES, NAMES, format_names, read_given_names, read_id_names
from cender.io.tables import read_traces
from cender.pipeline.name import is_tracked, name_animals, name_identities
from cender.store.atlas import ARRAYS
from cender.store.digests import file_digest
from cender.store.outputs import OutputFolder
from cender.store.results import NEURON_FILES, write_results
from cender.verbs._arguments import configurable
from cender.verbs._job import start_job
from cender.verbs._named_report import NAMED_REPORT, render_named_report

if TYPE_CHECKING:
    from cender.pipeline.neuropal import NeuropalImage

NAMED_IMAGE = "names.png"
NAME_FILES = (NAMES, ID_NAMES, "named_traces.csv", "neuropal.csv", NAMED_REPORT, NAMED_IMAGE)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Nuclei:
    table: pd.DataFrame
    name: str
    source: Any
    image: "NeuropalImage | None" = None
    added: tuple[str, ...] = ()  # columns that the table did not come with


def _model_choices(model: PathLike | None) -> dict[str, str]:
    """The model's detector. Its preset has no say in how cells are named."""
    if model is None:
        return {}
    from cender.pipeline.methods import MethodLoader

    return {key: name for key, name in MethodLoader(model).choices.items() if key == "detector"}


def _load_nuclei(source: Any, job: Job, model: PathLike | None) -> _Nuclei:
    if isinstance(source, Results) and source.neurons is None and source.names is not None:
        source = source.names
    elif is_path(source) and (folder := as_path(source)).is_dir():
        only_named = (folder / NAMES).is_file() and not (folder / NEURON_FILES[0]).exists()
        source = folder / NAMES if only_named else source
    if is_table(source):
        name = str(source) if is_path(source) else "The table"
        loaded = load_nuclei(source, job.config)
        return _Nuclei(loaded.tables.neurons, name, source, added=loaded.added)
    from cender.pipeline.neuropal import NeuropalImage  # PyTorch takes seconds to import

    image = NeuropalImage(source, job, model)
    return _Nuclei(image.nuclei, image.recording.name, source, image)


def _load_given_names(nuclei: _Nuclei, names: NamesSource | None) -> pd.DataFrame:
    """The user's names in the input and in `names`, which count more."""
    table = nuclei.table
    tables = [read_id_names(table[read_given_names(table) != ""])] if "name" in table else []
    listed = load_id_names(names, nuclei.source, table)
    tables += [] if listed is None else [listed[listed[GUESS] == ""]]
    given = {id: name for t in tables for id, name in zip(t["id"], t["name"], strict=True)}
    return pd.DataFrame({"id": list(given), "name": list(given.values())})


def _add_named_traces(results: Results, source: Any) -> Results:
    traces = source.traces if isinstance(source, Results) else trace_files(source).get("traces")
    if traces is None or results.id_names is None:
        return results
    by_id = read_traces(traces).rename_axis("t").reset_index()
    return replace(results, named_traces=name_traces(by_id, format_names(results.id_names)))


def _open_output(
    job: Job, out: PathLike, nuclei: _Nuclei, head: _Nuclei, atlas: Any, given: pd.DataFrame | None
) -> OutputFolder:
    folder, role = atlas_folder(atlas), "input" if head is nuclei else "neuropal"
    facts: dict[str, Any] = {"atlas_sha256": file_digest(folder / ARRAYS)} if folder else {}
    sources = {"input": nuclei.source, role: head.source, "atlas": None if folder else atlas}
    sources |= {"names": given} | ({} if nuclei.image else trace_files(nuclei.source))
    if head.image:
        facts |= {"model": head.image.methods.used, "images": {role: head.image.recording}}
    return job.output(out, NAME_FILES, sources, **facts)


@configurable
def name(
    input: TableSource | RecordingSource,
    *,
    out: PathLike | None = None,
    atlas: TableSource | None = None,
    neuropal: TableSource | RecordingSource | None = None,
    names: NamesSource | None = None,
    recording: RecordingSource | None = None,
    model: PathLike | None = None,
    **settings: Any,
) -> Results:
    """Give cell names, such as AVAL, to the nuclei of a head. Names in the input are kept.

    Args:
        input: A table of x, y, z and any r, g, b; a NeuroPAL image; or tracked results.
        out: The folder to write. Without it, nothing is saved.
        atlas: A folder from `atlas`, or a table. Without it, the shipped head is used.
        neuropal: With results: the same animal's NeuroPAL image, or its table.
        names: With results: a table of id, name, for the names that you know.
        recording: With results: their recording, if it has been moved.
        model: With an image: a folder from `train`, to detect its nuclei.
        **settings: Any that `cender name --help` lists, such as `mirrored=True`.

    Returns:
        The table `names`. For results, also `id_names`, `named_traces` and any `neuropal`.

    Example:
        >>> named = cender.name("nuclei.csv", mirrored=False, out="named")
    """
    with start_job("name", settings, _model_choices(model)) as job:
        config, nuclei = job.config, _load_nuclei(input, job, model)
        if not (tracked := is_tracked(nuclei.table)) and (
            neuropal is not None or names is not None
        ):
            raise CenderError(
                f"{'names' if neuropal is None else 'neuropal'}= is for the ids of a tracked "
                f"recording, and {nuclei.name} has none; give the results of `cender run` or "
                "`track`."
            )
        # The nuclei that are matched with the atlas.
        head = nuclei if neuropal is None else _load_nuclei(neuropal, job, model)
        given = _load_given_names(nuclei, names) if tracked else None
        if config.mirrored is None:
            log.info("Taking mirrored=false; docs/naming.md says how to tell left from right.")
        with threadpool_limits(1, "blas"):  # the matrices are small
            cells = load_atlas(atlas, config, typical_length(head.table))
            output = None if out is None else _open_output(job, out, nuclei, head, atlas, given)
            if given is None:
                named = name_animals(nuclei.table, cells, config, nuclei.name)
                results = Results(names=named.drop(columns=list(nuclei.added)))
            else:
                by_id = dict(zip(given["id"].tolist(), given["name"], strict=True))
                table, sources = None if head is nuclei else head.table, (nuclei.name, head.name)
                results = name_identities(nuclei.table, by_id, table, cells, config, sources)
                results = _add_named_traces(results, nuclei.source)
        if output:
            output.record_paths(atlas=atlas, names=names, recording=recording)
            if head.image:
                output.record_device(head.image.device)
            with output.writing() as folder:
                write_results(results, folder)
                if head.image:
                    named = results.names if head is nuclei else results.neuropal
                    (folder / NAMED_IMAGE).write_bytes(head.image.render(named))
                if results.id_names is not None and is_path(nuclei.source):
                    shown = format_names(results.id_names)
                    if page := render_named_report(as_path(nuclei.source), recording, shown):
                        (folder / NAMED_REPORT).write_bytes(page)
        return results
