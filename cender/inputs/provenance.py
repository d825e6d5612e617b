"""Where an input came from: its digests, and what the results folder around it records."""

import hashlib
import logging
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cender.config import flatten_settings
from cender.core.errors import CenderError
from cender.core.methods import CUSTOM, default_method, find_methods
from cender.core.paths import as_path, parse_recorded_path
from cender.core.results import Results
from cender.core.targets import TARGET
from cender.core.types import UNKNOWN, Recording
from cender.inputs.recording import RecordingSource
from cender.inputs.table import TableSource, table_files
from cender.io.manifests import RESULTS, read_manifest
from cender.io.tables import XYZ, open_table, parse_points
from cender.store.digests import Fingerprint, Provenance, file_digest
from cender.store.results import MARKS_USED, NEURON_FILES

READING_SETTINGS = ("voxel_size", "axes", "rate", "channels", "reading")
INHERITED_SETTINGS = ("traces.", "follow", "tracker.min_confidence", "tracker.fill", "tracker.time")
CHANNEL_MAP_SETTINGS = ("traces.beads", "traces.transform")  # giving either replaces both
FILE_BROWSERS_FILES = (".DS_Store", "Thumbs.db", "desktop.ini")  # opening a folder adds them
MAX_NUCLEUS_SHIFT = 2.0  # µm along any axis, between two tables of the same neurons

log = logging.getLogger(__name__)


def _list_files(paths: Iterable[Path]) -> list[Path]:
    return [
        file
        for path in paths
        for file in (sorted(path.rglob("*")) if path.is_dir() else [path])
        if file.is_file() and file.name not in FILE_BROWSERS_FILES
    ]


def describe_source(
    source: RecordingSource | TableSource, opened: Recording | None = None
) -> Provenance:
    """Return an input's name, fingerprint and files. Give `opened` if it is a recording."""
    if isinstance(source, Results):
        return describe_source(source.neurons)
    if isinstance(source, pd.DataFrame):
        digest = hashlib.sha256(source.to_csv(lineterminator="\n").encode())
        return Provenance("a table", Fingerprint(digest.hexdigest()), [])
    if isinstance(source, np.ndarray):
        digest = hashlib.sha256(f"{source.shape}{source.dtype}".encode())
        for part in source:
            digest.update(np.ascontiguousarray(part).data)
        return Provenance("an array", Fingerprint(digest.hexdigest()), [])
    path = as_path(source)
    files = _list_files(opened.files if opened else table_files(path))
    return Provenance(str(path), Fingerprint.of(files), files)


def find_manifest(source: TableSource) -> dict[str, Any]:
    """Return the manifest of the results folder that `source` is or belongs to, or else {}."""
    if isinstance(source, np.ndarray | pd.DataFrame | Results):
        return {}
    path = as_path(source)
    folder = path if path.is_dir() else path.parent
    manifest = read_manifest(folder / RESULTS) if (folder / RESULTS).is_file() else {}
    return manifest if path == folder or path.name in manifest.get("files", {}) else {}


def trace_files(source: TableSource) -> dict[str, Path]:
    """Return the files of traces and intensities in a results folder, by their table's name."""
    if isinstance(source, np.ndarray | pd.DataFrame | Results):
        return {}
    files = (as_path(source) / name for name in ("traces.csv", "intensities.csv"))
    return {file.stem: file for file in files if file.is_file()}


def source_of_ids(source: TableSource) -> str | None:
    """Return where the ids of cender's results came from: "model", "recording" or None."""
    return source.ids_from if isinstance(source, Results) else find_manifest(source).get("ids_from")


def recorded_tracker(source: TableSource) -> str:
    """Return the name of the tracker that made these results, or else of the default one."""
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
    """Load the marks that an image tracker started from, if its results are unedited."""
    if isinstance(source, Results):
        return source.marks_used
    if is_unedited(source) and (file := _neurons_file(source).with_name(MARKS_USED)).is_file():
        (sheet := open_table(file)).require("t", "role")
        return parse_points(sheet)
    return None


def require_same_neurons(folder: Path, neurons: pd.DataFrame) -> None:
    """Refuse to put traces beside a neurons.csv of other neurons, for which they would pass."""
    if not (file := folder / NEURON_FILES[0]).is_file():
        return
    stored = parse_points(open_table(file)).reindex(columns=["t", "id", *XYZ]).astype(float)
    wanted = neurons.loc[neurons["id"] != UNKNOWN, ["t", "id", *XYZ]].astype(float)
    matched = wanted[["t", "id"]].merge(stored, how="left")
    if not (abs(matched[XYZ].to_numpy() - wanted[XYZ].to_numpy()) <= MAX_NUCLEUS_SHIFT).all():
        raise CenderError(
            f"{file} has other neurons or ids than those to be measured, so the traces would not "
            "fit it; give another out=."
        )


def recorded_rate(source: TableSource) -> dict[str, float]:
    """Return the rate that `extract` used, as a setting. Earlier commands may not have known it."""
    if isinstance(source, Results) and source.times is not None and len(source.times) > 1:
        t, seconds = source.times[["t", "seconds"]].iloc[-1]
        return {"rate": float(f"{t / seconds:.5g}")}
    measured = find_manifest(source).get("added", {}).get("extract", {}).get("recording", {})
    return {"rate": measured["rate"]} if "rate" in measured else {}


def recorded_reading(source: TableSource) -> dict[str, Any]:
    """Return the settings with which the recording was read to find these neurons."""
    config = find_manifest(source).get("config", {})
    return dict(flatten_settings({key: config[key] for key in READING_SETTINGS if key in config}))


def candidate_paths(name: str, results: Path) -> list[Path]:
    """Return where a path that was recorded as typed may be: above the results, or from here."""
    folder = results if results.is_dir() else results.parent
    folders = [*folder.resolve().parents, Path.cwd()]
    paths = [path.expanduser() for path in parse_recorded_path(name)]
    return list(dict.fromkeys(folder / path for path in paths for folder in folders))


def inherit_settings(source: TableSource, given: Mapping[str, Any], model: Any) -> dict[str, Any]:
    """Return the settings with which these neurons were read, tracked and measured.

    Fewer are inherited if the `given` settings or a model choose a preset or another tracker.
    """
    manifest = find_manifest(source)
    # Traces that `extract` added to the folder were measured with settings of their own.
    later = manifest.get("added", {}).get("extract", {}).get("config", {})
    later = {key: later[key] for key in (*READING_SETTINGS, "traces") if key in later}
    used = dict(flatten_settings(manifest.get("config", {}) | later))
    if any(key in given for key in CHANNEL_MAP_SETTINGS):
        used = {key: used[key] for key in used if key not in CHANNEL_MAP_SETTINGS}
    if "traces.bleed_through" in given:
        used.pop("traces.control", None)
    for key in filter(used.get, ("traces.beads", "traces.control")):
        found = next(filter(Path.exists, candidate_paths(used[key], as_path(source))), None)
        if found and found != as_path(used[key]).absolute():
            used[key] = str(found)
    wanted = () if "preset" in given else INHERITED_SETTINGS + ("preset",) * (model is None)
    tracker = used.get("tracker.name", default_method("tracker"))
    # Only the user's own settings may name code.
    if tracker == CUSTOM or tracker != given.get("tracker", given.get("tracker.name", tracker)):
        wanted = tuple(key for key in wanted if not key.startswith("tracker."))
    elif not getattr(find_methods("tracker").get(tracker), "design", None):  # no model brings them
        wanted += ("tracker.",)
        used.pop("tracker.anchors", None)
    if tracker == CUSTOM and not {"tracker", "tracker.name"} & {*given}:
        log.warning(
            "These neurons were tracked by %s; to use it again, give the config= that names it.",
            used.get(f"tracker.{TARGET}"),
        )
    return {key: used[key] for key in used if key.startswith((*READING_SETTINGS, *wanted))}
