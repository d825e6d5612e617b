"""Where an input came from: its digests, and what the results folder around it records."""

import hashlib
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cender.core.errors import CenderError
from cender.core.paths import as_path
from cender.core.types import Recording
from cender.io.manifests import RESULTS, read_manifest
from cender.io.tables import open_table, points_table
from cender.pipeline.config import flattened
from cender.pipeline.digests import Fingerprint, file_digest
from cender.pipeline.inputs import TableSource, table_files
from cender.pipeline.recordings import RecordingSource
from cender.pipeline.results import NEURON_FILES, Results

READING_SETTINGS = ("voxel_size", "axes", "rate", "channels", "reading")
REPEATED_SETTINGS = ("traces.", "tracker.min_confidence", "tracker.fill", "tracker.time")


@dataclass(frozen=True)
class Provenance:
    """Which data an input was, so that results from different data are told apart."""

    name: str
    fingerprint: Fingerprint
    files: list[Path]


def _files_in(paths: Iterable[Path]) -> list[Path]:
    return [
        file
        for path in paths
        for file in (sorted(path.rglob("*")) if path.is_dir() else [path])
        if file.is_file() and file.name != ".DS_Store"
    ]


def provenance(
    source: RecordingSource | TableSource, opened: Recording | None = None
) -> Provenance:
    """`opened` is the source as a recording, if it is one."""
    if isinstance(source, Results):
        return provenance(source.neurons)
    if isinstance(source, pd.DataFrame):
        text = source.to_csv().encode()
        return Provenance("a table", Fingerprint(hashlib.sha256(text).hexdigest()), [])
    if isinstance(source, np.ndarray):
        digest = hashlib.sha256(f"{source.shape}{source.dtype}".encode())
        for part in source:
            digest.update(np.ascontiguousarray(part).data)
        return Provenance("an array", Fingerprint(digest.hexdigest()), [])
    path = as_path(source)
    files = _files_in(opened.files if opened else table_files(path))
    return Provenance(str(path), Fingerprint.of(files), files)


def manifest_of(source: TableSource) -> dict[str, Any]:
    """Of the results folder that `source` is, or is one of the files of; otherwise empty."""
    if isinstance(source, np.ndarray | pd.DataFrame | Results):
        return {}
    path = as_path(source)
    folder = path if path.is_dir() else path.parent
    manifest = read_manifest(folder / RESULTS) if (folder / RESULTS).is_file() else {}
    return manifest if path == folder or path.name in manifest.get("files", {}) else {}


def source_of_ids(source: TableSource) -> str | None:
    """Where the ids of cender's results came from, "model" or "recording"; else None."""
    return source.ids_from if isinstance(source, Results) else manifest_of(source).get("ids_from")


def _neurons_file(source: TableSource) -> Path:
    path = as_path(source)
    return path / NEURON_FILES[0] if path.is_dir() else path


def is_as_tracked(source: TableSource) -> bool:
    """Whether these are neurons to which cender gave ids, and that nobody has edited since."""
    if isinstance(source, Results):
        return source.ids_from is not None
    manifest = manifest_of(source)
    if manifest.get("ids_from") is None:
        return False
    written = manifest.get("files", {}).get(NEURON_FILES[0])
    return written == file_digest(_neurons_file(source))


def filled_positions(source: TableSource) -> pd.DataFrame:
    if is_as_tracked(source):
        if isinstance(source, Results):
            if source.filled is not None:
                return source.filled
        elif (file := _neurons_file(source).with_name("filled.csv")).is_file():
            return points_table(open_table(file))
    raise CenderError(
        "traces.use_filled needs the filled.csv that belongs to these neurons; run `cender track` "
        "on them, and give its folder as neurons=."
    )


def reading_settings(source: TableSource) -> dict[str, Any]:
    """How the recording was read when these neurons were found in it."""
    config = manifest_of(source).get("config", {})
    return dict(flattened({key: config[key] for key in READING_SETTINGS if key in config}))


def repeated_settings(source: TableSource, given: Collection[str], model: Any) -> dict[str, Any]:
    """How these neurons were read, tracked and measured, for doing that again.

    A preset among the `given` settings, or a model's, brings its own.
    """
    used = dict(flattened(manifest_of(source).get("config", {})))
    wanted = () if "preset" in given else REPEATED_SETTINGS + ("preset",) * (model is None)
    return reading_settings(source) | {key: used[key] for key in used if key.startswith(wanted)}
