"""Where an input came from: its digests, and what the results folder around it records."""

import hashlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cender.config import flatten_settings
from cender.core.errors import CenderError
from cender.core.methods import default_method, find_methods
from cender.core.paths import as_path
from cender.core.results import Results
from cender.core.types import UNKNOWN, Recording
from cender.inputs.recording import RecordingSource
from cender.inputs.table import TableSource, table_files
from cender.io.manifests import RESULTS, read_manifest
from cender.io.tables import XYZ, open_table, parse_points
from cender.store.digests import Fingerprint, Provenance, file_digest
from cender.store.results import MARKS_USED, NEURON_FILES

READING_SETTINGS = ("voxel_size", "axes", "rate", "channels", "reading")
INHERITED_SETTINGS = ("traces.", "tracker.min_confidence", "tracker.fill", "tracker.time")
SAME_NUCLEUS_UM = 2.0  # µm
CHANNEL_MAP = ("traces.beads", "traces.transform")  # either takes the other's place


def _list_files(paths: Iterable[Path]) -> list[Path]:
    return [
        file
        for path in paths
        for file in (sorted(path.rglob("*")) if path.is_dir() else [path])
        if file.is_file() and file.name != ".DS_Store"
    ]


def describe_source(
    source: RecordingSource | TableSource, opened: Recording | None = None
) -> Provenance:
    """`opened` is the source as a recording, if it is one."""
    if isinstance(source, Results):
        return describe_source(source.neurons)
    if isinstance(source, pd.DataFrame):
        text = source.to_csv().encode()
        return Provenance("a table", Fingerprint(hashlib.sha256(text).hexdigest()), [])
    if isinstance(source, np.ndarray):
        digest = hashlib.sha256(f"{source.shape}{source.dtype}".encode())
        for part in source:
            digest.update(np.ascontiguousarray(part).data)
        return Provenance("an array", Fingerprint(digest.hexdigest()), [])
    path = as_path(source)
    files = _list_files(opened.files if opened else table_files(path))
    return Provenance(str(path), Fingerprint.of(files), files)


def find_manifest(source: TableSource) -> dict[str, Any]:
    """Of the results folder that `source` is, or is one of the files of; otherwise empty."""
    if isinstance(source, np.ndarray | pd.DataFrame | Results):
        return {}
    path = as_path(source)
    folder = path if path.is_dir() else path.parent
    manifest = read_manifest(folder / RESULTS) if (folder / RESULTS).is_file() else {}
    return manifest if path == folder or path.name in manifest.get("files", {}) else {}


def trace_files(source: TableSource) -> dict[str, Path]:
    """Those in a results folder, by their table's name."""
    if isinstance(source, np.ndarray | pd.DataFrame | Results):
        return {}
    files = (as_path(source) / name for name in ("traces.csv", "intensities.csv"))
    return {file.stem: file for file in files if file.is_file()}


def source_of_ids(source: TableSource) -> str | None:
    """Where the ids of cender's results came from, "model" or "recording"; else None."""
    return source.ids_from if isinstance(source, Results) else find_manifest(source).get("ids_from")


def recorded_tracker(source: TableSource) -> str:
    """The tracker that these results name. Those that name none are the default's."""
    config = find_manifest(source).get("config", {})
    return config.get("tracker", {}).get("name", default_method("tracker"))


def _neurons_file(source: TableSource) -> Path:
    path = as_path(source)
    return path / NEURON_FILES[0] if path.is_dir() else path


def is_unedited(source: TableSource) -> bool:
    """Whether these are neurons to which cender gave ids, and that nobody has edited since."""
    if isinstance(source, Results):
        return source.ids_from is not None
    manifest = find_manifest(source)
    if manifest.get("ids_from") is None:
        return False
    written = manifest.get("files", {}).get(NEURON_FILES[0])
    return written == file_digest(_neurons_file(source))


def load_filled(source: TableSource) -> pd.DataFrame:
    if is_unedited(source):
        if isinstance(source, Results):
            if source.filled is not None:
                return source.filled
        elif (file := _neurons_file(source).with_name("filled.csv")).is_file():
            return parse_points(open_table(file))
    raise CenderError(
        "traces.use_filled needs the filled.csv that belongs to these neurons; run `cender track` "
        "on them, and give its folder as neurons=."
    )


def load_marks_used(source: TableSource) -> pd.DataFrame | None:
    """Of unedited results of a tracker that reads the images."""
    if isinstance(source, Results):
        return source.marks_used
    if is_unedited(source) and (file := _neurons_file(source).with_name(MARKS_USED)).is_file():
        (sheet := open_table(file)).require("t", "role")
        return parse_points(sheet)
    return None


def require_same_neurons(folder: Path, neurons: pd.DataFrame) -> None:
    """Traces beside a neurons.csv are taken for those of its neurons."""
    if not (file := folder / NEURON_FILES[0]).is_file():
        return
    theirs = parse_points(open_table(file)).reindex(columns=["t", "id", *XYZ]).astype(float)
    ours = neurons.loc[neurons["id"] != UNKNOWN, ["t", "id", *XYZ]].astype(float)
    matched = ours[["t", "id"]].merge(theirs, how="left")
    if not (abs(matched[XYZ].to_numpy() - ours[XYZ].to_numpy()) <= SAME_NUCLEUS_UM).all():
        raise CenderError(
            f"{file} has other neurons or ids than those to be measured, so the traces would not "
            "fit it; give another out=."
        )


def recorded_rate(source: TableSource) -> dict[str, float]:
    """As a setting, where `extract` may have known it better than whatever found the neurons."""
    if isinstance(source, Results) and source.times is not None and len(source.times) > 1:
        t, seconds = source.times[["t", "seconds"]].iloc[-1]
        return {"rate": float(f"{t / seconds:.5g}")}
    measured = find_manifest(source).get("added", {}).get("extract", {}).get("recording", {})
    return {"rate": measured["rate"]} if "rate" in measured else {}


def reading_settings(source: TableSource) -> dict[str, Any]:
    """How the recording was read when these neurons were found in it."""
    config = find_manifest(source).get("config", {})
    return dict(flatten_settings({key: config[key] for key in READING_SETTINGS if key in config}))


def candidate_paths(name: str, results: Path) -> list[Path]:
    """A command's paths are recorded as typed, most likely in a folder above its results."""
    folder = results if results.is_dir() else results.parent
    folders = [*folder.resolve().parents, Path.cwd()]
    return list(dict.fromkeys(folder / as_path(name) for folder in folders))


def inherit_settings(source: TableSource, given: Mapping[str, Any], model: Any) -> dict[str, Any]:
    """How these neurons were read, tracked and measured, for doing that again.

    A preset among the `given` settings, or a model's, brings its own.
    """
    manifest = find_manifest(source)
    # Traces that `extract` added to the folder were measured with settings of their own.
    later = manifest.get("added", {}).get("extract", {}).get("config", {})
    later = {key: later[key] for key in (*READING_SETTINGS, "traces") if key in later}
    used = dict(flatten_settings(manifest.get("config", {}) | later))
    if any(key in given for key in CHANNEL_MAP):
        used = {key: used[key] for key in used if key not in CHANNEL_MAP}
    if beads := used.get("traces.beads"):
        found = next(filter(Path.is_file, candidate_paths(beads, as_path(source))), None)
        if found and found != as_path(beads).absolute():
            used["traces.beads"] = str(found)
    wanted = () if "preset" in given else INHERITED_SETTINGS + ("preset",) * (model is None)
    tracker = recorded_tracker(source)
    if tracker != given.get("tracker", given.get("tracker.name", tracker)):
        wanted = tuple(key for key in wanted if not key.startswith("tracker."))
    elif not getattr(find_methods("tracker").get(tracker), "design", None):  # no model brings them
        wanted += ("tracker.",)
        used = {key: used[key] for key in used if key != "tracker.anchors"}
    return {key: used[key] for key in used if key.startswith((*READING_SETTINGS, *wanted))}
