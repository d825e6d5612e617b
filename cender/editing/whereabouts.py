"""Where the recording, the labels and the next results of a results folder are."""

import re
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

from cender.core.errors import CenderError
from cender.io.edits import holds_edits
from cender.io.manifests import RESULTS
from cender.io.recordings.listing import WILDCARD, members
from cender.io.tables import open_table
from cender.pipeline.provenance import manifest_of, places_of
from cender.pipeline.recordings import is_recording

SIMULATED = ("recording.tif", "simulated/recording.tif")
LABELS = "-labels.csv"


def seen_from(folder: Path, source: Any) -> Any:
    """Relative if it is a path in that folder, so that the two can be moved or copied together."""
    if not isinstance(source, Path):
        return source
    return next((source.relative_to(up) for up in source.parents if up.resolve() == folder), source)


def _recordings(results: Path, depth: int = 8) -> Iterator[Path]:
    manifest = manifest_of(results)
    folder = results if results.is_dir() else results.parent
    if manifest.get("command") in ("demo", "simulate"):
        yield from (folder / name for name in SIMULATED if (folder / name).is_file())
    for entry in (manifest, *manifest.get("added", {}).values()):
        for path in places_of(str(entry.get("inputs", {}).get("input", "?")), folder):
            if entry.get("command") == "track":
                yield from _recordings(path, depth - 1) if depth and path.exists() else ()
            elif entry.get("inputs", {}).get("input") and members(path) and is_recording(path):
                yield path
    inputs = manifest.get("inputs", {})
    if depth and "neurons" in inputs:  # the earlier results may know where it is now
        for earlier in filter(Path.exists, places_of(inputs["neurons"], folder)):
            name = Path(inputs["input"]).name
            yield from (path for path in _recordings(earlier, depth - 1) if path.name == name)


def recording_of(results: Path) -> Path:
    if found := next(_recordings(results), None):
        return found
    if _is_ours(results):
        raise CenderError(f"{results} holds edits; give it as labels=, and its results as input=.")
    named = manifest_of(results).get("inputs", {}).get("input")
    made_from = f", which was made from {named}," if named else ""
    raise CenderError(f"The recording of {results}{made_from} was not found; add recording=.")


def results_meant(source: Path) -> Path:
    """A file of a results folder stands for the folder, which has the traces and regions too."""
    folder = source if source.is_dir() else source.parent
    manifest = manifest_of(folder if source.name == RESULTS else source)
    if manifest and (folder / "neurons.csv").is_file():
        return folder
    if manifest.get("command") == "extract":
        neurons = manifest.get("inputs", {}).get("neurons")
        raise CenderError(f"{folder} holds only traces; open their neurons, which were {neurons}.")
    return source


def _is_ours(labels: Path) -> bool:
    try:
        return labels.suffix.lower() == ".csv" and holds_edits(open_table(labels))
    except CenderError:
        return False


def labels_of(source: Path) -> Path:
    """The table that these results were corrected with, or else one beside them."""
    named = manifest_of(source).get("inputs", {}).get("labels")
    if named and (used := next(filter(_is_ours, places_of(named, source)), None)):
        return used
    source = source.resolve()
    while not source.exists() and WILDCARD.search(str(source)):
        source = source.parent
    if source.is_file() and manifest_of(source):
        source = source.parent
    return source.with_name((source.name if source.is_dir() else source.stem) + LABELS)


def next_results(labels: Path) -> Path:
    """A folder beside the labels that does not exist yet: first-2 for first-labels.csv."""
    stem = re.sub(r"[-_ ]?labels$", "", labels.stem) or "results"
    folders = (labels.with_name(f"{stem}-{number}") for number in count(2))
    return next(folder for folder in folders if not folder.exists())
