"""A long recording's results in sections that wait on disk, so that memory holds one at a time."""

import os
import pickle
import weakref
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from cender.core.results import Results

SECTION_VOLUMES = 400  # at most; a recording that is no longer is worked on whole
SAMPLE_VOLUMES = 400  # of a longer one, that stand for it
MAX_HELD_BYTES = 2**21  # of a spool, before it moves to disk
LONG_TABLES = ("neurons", "regions", "axes", "filled", "intensities")

Item = TypeVar("Item")


class Spool(Sequence[Item]):
    """A list in a temporary file. Only this process can see the file, so pickle is safe."""

    def __init__(self, folder: Path | None, items: Iterable[Item] = ()) -> None:
        directory = str(folder) if folder else None
        self._file = SpooledTemporaryFile(MAX_HELD_BYTES, dir=directory)  # noqa: SIM115
        self._starts: dict[int, int] = {}
        weakref.finalize(self, self._file.close)
        for item in items:
            self.append(item)

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, index: Any) -> Any:
        self._file.seek(self._starts[range(len(self))[index]])
        return pickle.load(self._file)

    def __setitem__(self, index: int, item: Item) -> None:
        """Items may come in any order, but all must have come before any is read."""
        self._starts[index] = self._file.seek(0, os.SEEK_END)
        pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)

    def append(self, item: Item) -> None:
        self[len(self)] = item


def split_recording(length: int) -> list[range]:
    """Return sections of about equal length. Results depend on them, so no setting does."""
    count = max(-(-length // SECTION_VOLUMES), 1)
    return [range(*ends) for ends in pairwise(length * n // count for n in range(count + 1))]


def join_tables(pieces: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Empty pieces are left out, since their columns may lack the others' types."""
    tables = list(pieces)
    if len(tables) == 1:
        return tables[0]
    return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)


def select_volumes(results: Results, times: Collection[int]) -> Results:
    """Return the rows of the long tables that lie in these volumes."""
    long = {name: table for name, table in results.tables().items() if name in LONG_TABLES}
    return Results(**{name: table[table["t"].isin(times)] for name, table in long.items()})


def _join(parts: Iterable[Results]) -> Results:
    tables = [part.tables() for part in parts]
    joined: dict[str, Any] = {name: join_tables(t[name] for t in tables) for name in tables[0]}
    return Results(**joined)


@dataclass(frozen=True)
class SplitResults:
    """Results whose long tables, with rows for each neuron in each volume, are in pieces."""

    sections: Sequence[range]
    pieces: Mapping[str, Sequence[pd.DataFrame]]  # of each long table, one for each section
    shared: Results  # all the rest
    folder: Path | None = None  # for the spools; None is the system's temporary folder

    @classmethod
    def from_whole(cls, results: Results, length: int, folder: Path | None = None) -> Self:
        long = {name: [table] for name, table in results.tables().items() if name in LONG_TABLES}
        emptied: dict[str, Any] = dict.fromkeys(long)
        return cls([range(length)], long, replace(results, **emptied), folder)

    def __iter__(self) -> Iterator[Results]:
        """Yield each section's long tables."""
        for index in range(len(self.sections)):
            yield Results(**{name: pieces[index] for name, pieces in self.pieces.items()})

    def with_tables(self, parts: Iterable[Results]) -> Self:
        """Take new long tables from one part for each section, in place of all the present ones."""
        spools: dict[str, Spool[pd.DataFrame]] = {}
        for part in parts:
            for name, table in part.tables().items():
                if name not in spools:
                    spools[name] = Spool(self.folder)
                spools[name].append(table)
        return replace(self, pieces=spools)

    def with_shared(self, **changes: Any) -> Self:
        return replace(self, shared=replace(self.shared, **changes))

    def interleave(self, other: Self) -> Self:
        """Add the rows of other volumes from the same sections."""

        def merge(*parts: Results) -> Results:
            tables = _join(parts).tables().items()
            by_time = {k: t.sort_values("t", kind="stable", ignore_index=True) for k, t in tables}
            return Results(**by_time)

        return self.with_tables(map(merge, self, other))

    def gather(self, name: str, columns: Sequence[str]) -> pd.DataFrame:
        """Return those of the columns that a long table has, for the whole recording."""
        return join_tables(piece.filter(columns) for piece in self.pieces[name])

    def join(self, columns: Mapping[str, Sequence[str]] | None = None) -> Results:
        """Return the whole results, or of the long tables only the `columns` of each."""
        if columns is None:
            long = {name: join_tables(pieces) for name, pieces in self.pieces.items()}
        else:
            long = {k: self.gather(k, wanted) for k, wanted in columns.items() if k in self.pieces}
        return replace(self.shared, **long)

    def sample(self, seed: int) -> Results:
        """Return the long tables of a random few of the volumes, among which is every id."""
        if len(self.sections) == 1:
            return next(iter(self))
        times, firsts = [], []
        for neurons in self.pieces["neurons"]:
            times.append(neurons["t"].unique())
            firsts.append(neurons[["t", "id"]].drop_duplicates("id"))
        drawn = np.random.default_rng(seed).permutation(np.concatenate(times))[:SAMPLE_VOLUMES]
        chosen = np.union1d(drawn, join_tables(firsts).drop_duplicates("id")["t"])
        return _join(select_volumes(part, chosen) for part in self)
