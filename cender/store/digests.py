"""Digests by which inputs, settings and results are told apart."""

import hashlib
import inspect
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import pandas as pd

from cender.core.targets import find_targets, import_target
from cender.io.manifests import MODEL

SAMPLE_BYTES, SAMPLES = 2**20, 32  # how much of a large input is read
# Small edits are common in these, and they are never so large that reading them takes long.
FULLY_READ_SUFFIXES = (".csv", ".tsv", ".txt", ".json", ".npy", ".yaml", ".html", ".pt")


def json_digest(description: Any) -> str:
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()


def table_digest(table: pd.DataFrame) -> str:
    return hashlib.sha256(pd.util.hash_pandas_object(table, index=False).to_numpy()).hexdigest()


def _read_samples(files: Sequence[Path], sizes: Sequence[int], stride: int) -> Iterator[bytes]:
    """Yield the first SAMPLE_BYTES of every `stride` bytes, as if the files were one."""
    start = 0
    for path, size in zip(files, sizes, strict=True):
        offsets = [o for o in range(-(start % stride), size, stride) if o + SAMPLE_BYTES > 0]
        if offsets:
            with path.open("rb") as file:
                for offset in offsets:
                    file.seek(max(offset, 0))
                    yield file.read(SAMPLE_BYTES + min(offset, 0))
        start += size


@dataclass(frozen=True)
class Fingerprint:
    """Identifies an input. Of a large one, such as a recording, only sizes and samples are read."""

    digest: str
    # A change between the samples shows in these alone. They are empty if all was read.
    dates: str = ""  # a digest of when each file was written
    changed: int = 0  # the last time that any was written or moved into place, in ns

    @classmethod
    def of(cls, files: Sequence[Path]) -> Self:
        stats = [file.stat() for file in files]
        sizes = [stat.st_size for stat in stats]
        read_all = all(file.suffix.lower() in FULLY_READ_SUFFIXES for file in files)
        stride = SAMPLE_BYTES if read_all else max(SAMPLE_BYTES, sum(sizes) // SAMPLES)
        digest = hashlib.sha256(",".join(map(str, sizes)).encode())
        for sample in _read_samples(files, sizes, stride):
            digest.update(sample)
        if stride == SAMPLE_BYTES:
            return cls(digest.hexdigest())
        changed = max(max(stat.st_mtime_ns, stat.st_ctime_ns) for stat in stats)
        return cls(digest.hexdigest(), json_digest([stat.st_mtime_ns for stat in stats]), changed)


@dataclass(frozen=True)
class Provenance:
    """An input's name and fingerprint, by which results from different data are told apart."""

    name: str
    fingerprint: Fingerprint
    files: list[Path]


def file_digest(path: Path) -> str:
    return Fingerprint.of([path]).digest


def file_sha256(path: Path) -> str:
    """Unlike `file_digest`, it reads all of a large file."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _find_named_files(value: Any) -> Iterator[Path]:
    """Yield each text among the settings as a path, and a model folder as its weights."""
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _find_named_files(item)
    elif isinstance(value, str):
        with suppress(OSError, ValueError):  # most texts are no paths
            path = Path(value).expanduser()
            yield from (
                sorted(path.glob("*.pt"))
                if (path / MODEL).is_file()
                else filter(Path.is_file, [path])
            )


def digest_code(settings: Mapping[str, Any]) -> dict[str, str]:
    """Return digests of the user's code and its weights, so that an edit outdates the results."""
    if not (names := list(find_targets(settings))):
        return {}
    files = {}
    for name in names:
        found = import_target(name)
        with suppress(TypeError, OSError):  # compiled, or typed into a notebook
            files[name] = Path(inspect.getfile(found))
    # Not a callback's files, which it writes.
    methods = [v for k, v in settings.items() if k.startswith(("detector", "tracker", "network"))]
    files |= {str(file): file for file in _find_named_files(methods)}
    return {name: file_sha256(file)[:16] for name, file in files.items() if file.is_file()}
