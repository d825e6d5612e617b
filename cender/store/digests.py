"""Digests by which inputs, settings and results are told apart."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import pandas as pd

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
