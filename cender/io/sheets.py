"""CSV files as people save them: any common delimiter, decimal mark, letter case or title row."""

import csv
import io
import re
from array import array
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from cender.core.errors import CenderError
from cender.core.types import Array
from cender.io.text import read_text, unescape_formula
from cender.io.units import is_coordinate, parse_heading

DELIMITERS = ",;\t|"
MAX_TITLE_LINES = 30
LONG_TABLE_CHARS = 100_000
MISSING = ("", "na", "nan", "n/a", "#n/a", "none", "null", "<na>")
GROUPED = r"[1-9]\d{0,2}[.,]\d{3}"  # 1,234 and 1.234 may each be thousands
AMBIGUOUS = "which is ambiguous; leave out thousands separators"


def _iter_lines(text: str) -> Iterator[str]:
    """Yield one line at a time. StringIO would copy a long table at four bytes a character."""
    return (line[0] for line in re.finditer(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+", text))


def _normalize_heading(heading: object, known: Collection[str]) -> str:
    """Return our name for a known column, such as `x` for `X (µm)`, or else the heading itself."""
    name, unit = parse_heading(heading)
    return name if name in known and unit in (None, "um") else str(heading).strip()


def _count_known(cells: list[str], known: Collection[str]) -> int:
    return sum(parse_heading(cell)[0] in known or is_coordinate(cell) for cell in cells)


@dataclass(frozen=True)
class Sheet:
    """A table's cells, indexed by their line in the file, and its name for messages."""

    name: str
    cells: pd.DataFrame
    headings: tuple[str, ...] = ()  # as they were written
    index_name: str = "line"  # what the index numbers
    has_t: bool = True  # false if the table has no t of its own, and was given t = 0

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, known: Collection[str], name: str) -> Self:
        cells = frame.rename(columns=lambda heading: _normalize_heading(heading, known))
        repeated = [column for column in cells.columns[cells.columns.duplicated()] if column]
        if repeated:
            raise CenderError(f"{name} has two columns named {repeated[0]}; rename or remove one.")
        return cls(name, cells.loc[:, cells.columns != ""], tuple(map(str, frame.columns)))

    @classmethod
    def read(
        cls,
        path: Path,
        known: Collection[str],
        min_known: int = 3,
        example: str = "t,id,x,y,z",
        fallback: int | None = None,
    ) -> Self:
        """Read a CSV file, whose header is the first line with `min_known` of the `known` columns.

        If no line does, `fallback` columns are enough. That is tried last, as a title may match.
        """
        text = read_text(path)
        for enough in (min_known, fallback or min_known):
            for skipped, line in enumerate(islice(_iter_lines(text), MAX_TITLE_LINES)):
                for delimiter in DELIMITERS:
                    if _count_known(line.split(delimiter), known) >= enough:
                        cells = None if skipped else _parse_numeric_csv(text, known)
                        if cells is None:
                            cells = _parse_csv(text, skipped, delimiter, path)
                        return cls.from_frame(cells, known, str(path))
        raise CenderError(f"{path} has no header row; its first line should be like {example}.")

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def as_one_volume(self) -> Self:
        """Add t = 0 if the table has neither t nor animal."""
        if "t" in self or "animal" in self:
            return self
        return replace(self, cells=self.cells.assign(t=0), has_t=False)

    def require(self, *columns: str) -> None:
        if missing := [column for column in columns if column not in self]:
            raise CenderError(
                f"{self.name} has no column {', '.join(missing)}; it needs {','.join(columns)}, "
                "with lengths in µm."
            )

    def refuse(self, bad: Array, column: str, problem: str) -> None:
        """Raise an error that quotes the first row where `bad` is true."""
        if bad.any():
            row = int(bad.argmax())
            place = f"{self.index_name} {self.cells.index[row]}"
            value = str(self.cells[column].iloc[row])
            raise CenderError(f"{self.name}, {place}: {column} is {value!r}, {problem}.")

    def choices(self, column: str, allowed: list[str], where: Array | bool = True) -> Array:
        """Return the column's words in lower case. In the rows `where`, they must be `allowed`."""
        cells = self.cells[column]
        words = cells.astype(str).mask(cells.isna(), "").str.strip().str.lower().to_numpy(str)
        bad = where & ~np.isin(words, allowed)
        self.refuse(bad, column, f"but should be {' or '.join(allowed)}")
        return words

    def _parse(self, column: str) -> tuple[Array, Array]:
        """Return the column's numbers, NaN where there is none, and a mask of its empty cells."""
        cells = self.cells[column]
        with suppress(ValueError, TypeError):  # most columns need no cleaning, and are long
            if cells.dtype == object and (plain := pd.to_numeric(cells)).notna().all():
                cells = plain
        if pd.api.types.is_numeric_dtype(cells):
            values, empty = cells.to_numpy(float, na_value=np.nan), cells.isna().to_numpy()
        else:
            text = cells.fillna("").astype(str).str.strip().str.replace("−", "-")
            empty = text.str.lower().isin(MISSING).to_numpy()
            if not text.str.contains(".", regex=False).any():
                text = text.str.replace(",", ".")
            values = pd.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan)
        self._refuse_thousands(column, values, empty)
        return values, empty

    def _refuse_thousands(self, column: str, values: Array, empty: Array) -> None:
        """Refuse values like 1,234 in a column whose other values are whole and in the hundreds."""
        cells = self.cells[column]
        if pd.api.types.is_numeric_dtype(cells):
            return
        highest = np.nanmax(values, initial=0)
        if not (100 <= highest < 1000 and highest.is_integer()):
            return
        text = cells.fillna("").astype(str).str.strip().str.lstrip("-−")
        grouped = text.str.fullmatch(GROUPED).to_numpy(bool)
        plain = text.str.fullmatch(r"\d{1,3}").to_numpy(bool)
        if (grouped | plain | empty).all() and plain[np.nanargmax(values)]:
            self.refuse(grouped, column, AMBIGUOUS)

    def numbers(self, column: str, if_empty: float | None = None) -> Array:
        values, empty = self._parse(column)
        if if_empty is not None:
            values = np.where(empty, if_empty, values)
        self.refuse(~np.isfinite(values), column, "but should be a plain number")
        return values

    def measurements(self, column: str) -> Array:
        """Return the column as numbers, with NaN for empty cells."""
        values, empty = self._parse(column)
        self.refuse(np.isnan(values) & ~empty, column, "but should be a plain number or empty")
        return values

    def whole_numbers(self, column: str, lowest: int, if_empty: int | None = None) -> Array:
        values = self.numbers(column, if_empty)
        if not pd.api.types.is_numeric_dtype(self.cells[column]):
            which, distinct = pd.factorize(self.cells[column].fillna(""))
            text = pd.Series(distinct).astype(str).str.strip()
            if text.str.fullmatch(r"\d+").any():
                grouped = text.str.fullmatch(GROUPED).to_numpy(bool)[which]
                self.refuse(grouped, column, AMBIGUOUS)
        bad = (values != np.rint(values)) | (values < lowest) | (values >= 2**53)
        self.refuse(bad, column, f"but should be a whole number from {lowest}")
        return values.astype(np.int64)


def _parse_numeric_csv(text: str, known: Collection[str]) -> pd.DataFrame | None:
    """Parse a long table of plain numbers, as cender writes them, without a string for each cell.

    Return None for any other table, which needs the slower `_parse_csv`.
    """
    plain = len(text) > LONG_TABLE_CHARS and re.fullmatch(r"([a-z0-9_,]+)\n[-0-9.,e\n]+\n", text)
    header = plain[1].split(",") if plain else []
    if len({*header} - {"", "animal", "name"}) != len(header) or not plain or "\n\n" in text:
        return None
    rows, as_text = text.count("\n") - 1, {name: object for name in header if name not in known}
    if text.count(",") != (rows + 1) * (len(header) - 1):
        return None
    try:
        cells = pd.read_csv(io.BytesIO(text.encode()), dtype=as_text)
    except ValueError:
        return None
    counts = cells.filter(["t", "id", "neuron"]).dtypes
    if not isinstance(cells.index, pd.RangeIndex) or (counts != np.int64).any():
        return None
    return cells.fillna(dict.fromkeys(as_text, "")).set_axis(range(2, rows + 2))


def _parse_csv(text: str, skipped: int, delimiter: str, path: Path) -> pd.DataFrame:
    lines = islice(_iter_lines(text), skipped, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    flat: list[str] = []  # a list for each row would take half as much memory again
    numbers = array("q")
    try:
        header = next(reader)
        for row in reader:
            if not "".join(row).strip() or row == header:
                continue
            if "".join(row[len(header) :]).strip():
                raise csv.Error(f"{len(row)} values under {len(header)} headings")
            flat += [cell.strip() for cell in row[: len(header)]] + [""] * (len(header) - len(row))
            numbers.append(skipped + reader.line_num)
    except csv.Error as error:
        line = skipped + reader.line_num
        raise CenderError(f"{path}, line {line}: {error}; correct that line.") from None
    if "'" in text:
        header, flat = [*map(unescape_formula, header)], [*map(unescape_formula, flat)]
    rows = np.array(flat, object).reshape(-1, len(header))
    return pd.DataFrame(rows, np.array(numbers), header, dtype=object, copy=False)
