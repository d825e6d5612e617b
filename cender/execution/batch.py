"""Many recordings in one command: a folder for each, and no failure stops the others."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from pathlib import Path
from typing import TypeVar

import numpy as np

from cender.config import Config
from cender.core.errors import CenderError, SkippedVolumesError, one_line
from cender.core.paths import PathLike, as_path
from cender.inputs.recording import RecordingSource, split_recordings

Result = TypeVar("Result")

log = logging.getLogger(__name__)


def expand_sources(sources: Sequence[RecordingSource], config: Config) -> list[RecordingSource]:
    """Return the sources with each folder or glob replaced by the recordings in it."""
    found: list[RecordingSource] = []
    for source in sources:
        try:
            found += split_recordings(source, config)
        except (CenderError, OSError):
            found.append(source)  # it fails in its turn
    return found


def _candidate_names(path: Path) -> Iterator[str]:
    """Yield ever longer names for a recording, up to all of its path."""
    parts = list(path.resolve().parts[1:] if path.name in ("", "..") else path.absolute().parts[1:])
    stems = [*parts[:-1], parts[-1] if path.is_dir() else path.stem]
    if not path.exists():
        stems = [re.sub(r"[_ .-]*[*?]+", "", stem).lstrip("_ .-") for stem in stems]
    stems = [stem for stem in stems if stem]
    with_suffix = [f"{stems[-1]}_{path.suffix[1:]}"] if stems and path.suffix[1:].isalnum() else []
    longer = ["_".join(stems[-count:]) for count in range(1, len(stems) + 1)]
    yield from (*longer[:3], *with_suffix, *longer[3:])


def folder_names(sources: Sequence[RecordingSource]) -> list[str]:
    """Return a distinct name for each recording, adding its folders or its suffix if need be."""
    options = [
        iter([str(index)]) if isinstance(source, np.ndarray) else _candidate_names(as_path(source))
        for index, source in enumerate(sources)
    ]
    names = [next(option, "") for option in options]
    while True:
        counts = Counter(name.casefold() for name in names)
        names = [
            name if counts[name.casefold()] == 1 else next(option, "")
            for name, option in zip(names, options, strict=True)
        ]
        if not names or not all(names):
            raise CenderError(
                "input= needs recordings with different names: each gets its own folder."
            )
        if len(counts) == len(names):
            return names


def process_each(
    process: Callable[[RecordingSource, Path | None], Result],
    sources: Sequence[RecordingSource],
    out: PathLike | None,
    at_once: int,
) -> list[Result]:
    """Call `process` with each recording and its own folder in `out`."""
    names, failed = folder_names(sources), dict[int, str]()

    def attempt(index: int) -> Result | None:
        source = sources[index]
        label = f"array {index}" if isinstance(source, np.ndarray) else str(source)
        log.info("Recording %d of %d: %s", index + 1, len(sources), label)
        try:
            return process(source, None if out is None else as_path(out) / names[index])
        except Exception as error:  # even a fault of ours must not cost the other recordings
            expected, reason = isinstance(error, CenderError | OSError), one_line(error)
            message = reason if label in reason else f"{label}: {reason}"
            log.error("%s", message, exc_info=not expected)
            partly = " (in part)" if isinstance(error, SkippedVolumesError) else ""
            short = names[index] if isinstance(source, np.ndarray) else as_path(source).name
            failed[index] = (short if Path(short).stem == names[index] else label) + partly
            return None

    if at_once == 1:
        results = list(map(attempt, range(len(sources))))
    else:
        pool = ThreadPoolExecutor(at_once)
        try:
            jobs = [pool.submit(copy_context().run, attempt, i) for i in range(len(sources))]
            results = [job.result() for job in jobs]
        finally:
            pool.shutdown(wait=False, cancel_futures=True)  # closing the cluster ends the rest
    if failed:
        listed = ", ".join(failed[index] for index in sorted(failed))
        raise CenderError(f"{len(failed)} of {len(sources)} recordings failed: {listed}.")
    return results  # type: ignore[return-value]
