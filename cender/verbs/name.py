"""cender name"""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd
from threadpoolctl import threadpool_limits

from cender.config import Config
from cender.core.errors import CenderError
from cender.core.paths import PathLike, as_path, is_path
from cender.core.results import Results
from cender.execution.job import Job
from cender.inputs.atlas import atlas_folder, load_atlas, load_nuclei, typical_length
from cender.inputs.names import NamesSource, load_id_names, name_traces
from cender.inputs.provenance import trace_files
from cender.inputs.recording import RecordingSource
from cender.inputs.table import TableSource, is_table
from cender.io.behaviour import CORRELATIONS
from cender.io.names import GUESS, ID_NAMES, NAMES, format_names, read_given_names, read_id_names
from cender.io.tables import read_traces
from cender.naming.atlas import Atlas
from cender.pipeline.name import (
    TrackedNuclei,
    is_tracked,
    name_animals,
    name_identities,
    read_neuropal_head,
)
from cender.store.atlas import digest_atlas
from cender.store.outputs import OutputFolder
from cender.store.results import NEURON_FILES, load_mean, write_results
from cender.verbs._arguments import configurable
from cender.verbs._job import start_job
from cender.verbs._later_report import render_later_report

if TYPE_CHECKING:
    from cender.pipeline.neuropal import NeuropalImage

NAMED_IMAGE, NAMED_REPORT = "names.png", "named_report.html"
NAME_TABLES = (NAMES, ID_NAMES, "named_traces.csv", "neuropal.csv", "handedness.csv")
NAME_FILES = (*NAME_TABLES, NAMED_REPORT, NAMED_IMAGE)
# A run's other settings describe its recording, and not the NeuroPAL image.
SHARED_WITH_RUN = {"mirrored", "naming", "device", "seed", "overwrite", "progress"}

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


def _load_neuropal_for_run(source: Any, job: Job) -> _Nuclei:
    try:
        return _load_nuclei(source, job, None)
    except CenderError as error:  # its advice names the settings that here are the recording's
        advice = re.sub(r"(?<![.\w])(voxel_size|axes)=", r"naming.\1=", str(error))
        raise CenderError(advice) from None


def _require_tracked(nuclei: _Nuclei, argument: str) -> None:
    if not is_tracked(nuclei.table):
        raise CenderError(
            f"{argument}= is for the ids of a tracked recording, and {nuclei.name} has none; give "
            "the results of `cender run` or `track`."
        )


def _load_cells(atlas: TableSource | None, job: Job, head: _Nuclei) -> Atlas:
    with threadpool_limits(1, "blas"):
        return load_atlas(atlas, job.config, typical_length(head.table))


@dataclass(frozen=True)
class _Naming:
    job: Job
    head: _Nuclei  # the nuclei that are matched with the atlas: the input's, or the NeuroPAL ones
    atlas: TableSource | None  # as it was given
    cells: Atlas
    part_of: str | None = None  # the verb that names, if it is another

    def _open_output(
        self, out: PathLike, nuclei: _Nuclei, given: pd.DataFrame | None
    ) -> OutputFolder:
        head, folder = self.head, atlas_folder(self.atlas)
        role = "input" if head is nuclei else "neuropal"
        facts: dict[str, Any] = {**digest_atlas(folder)} if folder else {}
        sources = {
            "input": nuclei.source,
            role: head.source,
            "atlas": None if folder else self.atlas,
        }
        sources |= {"names": given} | ({} if nuclei.image else trace_files(nuclei.source))
        if head.image:
            facts |= {"model": head.image.methods.used, "images": {role: head.image.recording}}
        output = self.job.output(out, NAME_FILES, sources, **facts)
        output.record |= {"part_of": self.part_of} if self.part_of else {}
        if head.image:
            output.record_device(head.image.device)
        return output

    def _name(self, nuclei: _Nuclei, given: pd.DataFrame | None) -> Results:
        head, source, config = self.head, nuclei.source, self.job.config
        if given is None:
            results = name_animals(nuclei.table, self.cells, config, nuclei.name)
            assert results.names is not None
            return replace(results, names=results.names.drop(columns=list(nuclei.added)))
        by_id = dict(zip(given["id"].tolist(), given["name"], strict=True))
        _, in_mean = load_mean(source, as_path(source) if is_path(source) else None) or (None, None)
        tracked = TrackedNuclei(nuclei.table, in_mean, by_id, nuclei.name)
        neuropal = None if head is nuclei else (head.table, head.name)
        return _add_named_traces(name_identities(tracked, neuropal, self.cells, config), source)

    def name_and_save(
        self,
        nuclei: _Nuclei,
        out: PathLike | None,
        names: NamesSource | None,
        recording: RecordingSource | None,
    ) -> Results:
        given = _load_given_names(nuclei, names) if is_tracked(nuclei.table) else None
        output = None if out is None else self._open_output(out, nuclei, given)
        with threadpool_limits(1, "blas"):  # the matrices are small
            results = self._name(nuclei, given)
        if not output or output.is_current:
            return results
        output.record_paths(atlas=self.atlas, names=names, recording=recording)
        with output.writing() as folder:
            write_results(results, folder)
            if image := self.head.image:
                named = results.names if self.head is nuclei else results.neuropal
                (folder / NAMED_IMAGE).write_bytes(image.render(named))
            if results.id_names is not None and is_path(nuclei.source):
                shown = format_names(results.id_names)
                if page := render_later_report(as_path(nuclei.source), recording, shown):
                    (folder / NAMED_REPORT).write_bytes(page)
        if (output.path / CORRELATIONS).exists():
            log.info("For these names in %s, repeat its command with overwrite=true.", CORRELATIONS)
        return results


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
        The tables `names` and `handedness`. For results, also `id_names`, `named_traces` and any
        `neuropal`.

    Examples:
        >>> named = cender.name("nuclei.csv", out="named")
    """
    with start_job("name", settings, _model_choices(model)) as job:
        nuclei = _load_nuclei(input, job, model)
        if neuropal is not None or names is not None:
            _require_tracked(nuclei, "names" if neuropal is None else "neuropal")
        head = nuclei if neuropal is None else _load_nuclei(neuropal, job, model)
        naming = _Naming(job, head, atlas, _load_cells(atlas, job, head))
        return naming.name_and_save(nuclei, out, names, recording)


@contextmanager
def prepare_naming(
    neuropal: TableSource | RecordingSource, atlas: TableSource | None, config: Config
) -> Iterator[Callable[[TableSource, PathLike | None, RecordingSource | None], Results]]:
    """Yield a function that names a run's results, given their folder and recording.

    The NeuroPAL image and the atlas are read first, so that a mistake in them wastes no long run.
    """
    with start_job("name", config.model_dump(mode="json", include=SHARED_WITH_RUN)) as job:
        head = _load_neuropal_for_run(neuropal, job)
        read_neuropal_head(head.table, job.config, head.name)
        naming = _Naming(job, head, atlas, _load_cells(atlas, job, head), "run")

        def name_results(
            results: TableSource, out: PathLike | None, recording: RecordingSource | None
        ) -> Results:
            _require_tracked(nuclei := _load_nuclei(results, job, None), "neuropal")
            return naming.name_and_save(nuclei, out, None, recording)

        yield name_results
