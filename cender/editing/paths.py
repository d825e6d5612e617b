"""Finding the recording, the labels and the next output folder that belong to some results."""

import re
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

from cender.core.errors import CenderError
from cender.inputs.provenance import candidate_paths, find_manifest
from cender.inputs.recording import is_recording
from cender.io.edits import has_edits
from cender.io.manifests import RESULTS
from cender.io.recordings.listing import WILDCARD, list_members
from cender.io.tables import open_table

SIMULATED_FILES = ("recording.tif", "simulated/recording.tif")
LABELS_SUFFIX = "-labels.csv"


def make_relative(folder: Path, source: Any) -> Any:
    """Make a path inside `folder` relative, so that the two can be moved or copied together."""
    if not isinstance(source, Path):
        return source
    return next((source.relative_to(up) for up in source.parents if up.resolve() == folder), source)


def _find_recordings(results: Path, depth: int = 8) -> Iterator[Path]:
    manifest = find_manifest(results)
    folder = results if results.is_dir() else results.parent
    if manifest.get("command") in ("demo", "simulate"):
        yield from (folder / name for name in SIMULATED_FILES if (folder / name).is_file())
    for entry in (manifest, *manifest.get("added", {}).values()):
        for path in candidate_paths(str(entry.get("inputs", {}).get("input", "?")), folder):
            if entry.get("command") == "track":
                yield from _find_recordings(path, depth - 1) if depth and path.exists() else ()
            elif entry.get("inputs", {}).get("input") and list_members(path) and is_recording(path):
                yield path
    inputs = manifest.get("inputs", {})
    if depth and "neurons" in inputs:  # the earlier results may know where it is now
        for earlier in filter(Path.exists, candidate_paths(inputs["neurons"], folder)):
            name = Path(inputs["input"]).name
            yield from (path for path in _find_recordings(earlier, depth - 1) if path.name == name)


def find_recording(results: Path) -> Path:
    if found := next(_find_recordings(results), None):
        return found
    if _is_edits_file(results):
        raise CenderError(f"{results} holds edits; give it as labels=, and its results as input=.")
    named = find_manifest(results).get("inputs", {}).get("input")
    made_from = f", which was made from {named}," if named else ""
    raise CenderError(f"The recording of {results}{made_from} was not found; add recording=.")


def resolve_results(source: Path) -> Path:
    """Replace a file of a results folder by the folder, which also has traces and regions."""
    folder = source if source.is_dir() else source.parent
    manifest = find_manifest(folder if source.name == RESULTS else source)
    if manifest and (folder / "neurons.csv").is_file():
        return folder
    if manifest.get("command") == "extract":
        neurons = manifest.get("inputs", {}).get("neurons")
        raise CenderError(f"{folder} holds only traces; open their neurons, which were {neurons}.")
    return source


def _is_edits_file(labels: Path) -> bool:
    try:
        return labels.suffix.lower() == ".csv" and has_edits(open_table(labels))
    except CenderError:
        return False


def find_labels(source: Path) -> Path:
    """Return the labels that these results were corrected with, or else a path beside them."""
    named = find_manifest(source).get("inputs", {}).get("labels")
    if named and (used := next(filter(_is_edits_file, candidate_paths(named, source)), None)):
        return used
    source = source.resolve()
    while not source.exists() and WILDCARD.search(str(source)):
        source = source.parent
    if source.is_file() and find_manifest(source):
        source = source.parent
    return source.with_name((source.name if source.is_dir() else source.stem) + LABELS_SUFFIX)


def choose_results_folder(labels: Path) -> Path:
    """Choose a new folder beside the labels, such as first-2 for first-labels.csv."""
    stem = re.sub(r"[-_ ]?labels$", "", labels.stem) or "results"
    folders = (labels.with_name(f"{stem}-{number}") for number in count(2))
    return next(folder for folder in folders if not folder.exists())
