"""Variables of a MATLAB file before version 7.3, read in pieces.

SciPy loads a whole variable, which is up to 2 GB here. Each element of the file is a type, a
length, and data padded to 8 bytes; a variable is such an element, compressed as one stream.
"""

import math
import struct
from functools import cached_property, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cender.core.types import Array
from cender.io.recordings.byte_stream import ByteStream
from cender.io.recordings.common import FileKey

HEADER_BYTES, COMPRESSED, CELL, COMPLEX = 128, 15, 1, 0x800
STORED_TYPES = dict(zip((1, 2, 3, 4, 5, 6, 7, 9, 12, 13), "bBhHiIfdqQ", strict=True))
CLASS_TYPES = dict(enumerate("dfbBhHiIqQ", 6))
MATRIX_HEADER_BYTES = 512


class Matrix(NamedTuple):
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype | None  # None unless it holds real numbers
    is_cell: bool
    contents: int  # the position of its numbers or first cell
    stored: str  # MATLAB keeps whole numbers in the smallest type that fits
    end: int


class Variable:
    def __init__(self, path: Path, order: str, start: int, compressed: bool) -> None:
        self._order, self._stream = order, ByteStream(path, start, compressed)
        self._head = self._stream.peek(2 * MATRIX_HEADER_BYTES)
        self.matrix = self._parse_matrix(self._head, 0)

    def _parse_tag(self, data: bytes, at: int) -> tuple[int, int, int, int]:
        """Return an element's type, where its data start and stop, and where the next starts."""
        if len(data) < at + 8:
            raise EOFError("it ends too early")
        kind, length = struct.unpack_from(self._order + "II", data, at)
        if kind >> 16:  # up to four bytes share the tag's eight
            return kind & 0xFFFF, at + 4, at + 4 + (kind >> 16), at + 8
        return kind, at + 8, at + 8 + length, at + 8 + length + -length % 8

    def _parse_matrix(self, data: bytes, position: int) -> Matrix:
        _, at, stop, end = self._parse_tag(data, 0)
        if at == stop:
            return Matrix("", (0, 0), None, False, 0, "", position + end)
        fields = []
        for _ in ("flags", "dimensions", "name"):
            _, start, stop, at = self._parse_tag(data, at)
            fields.append(data[start:stop])
        (flags,) = struct.unpack_from(self._order + "I", fields[0])
        kind, name = flags & 0xFF, fields[2].decode("latin-1")
        if kind != CELL and (kind not in CLASS_TYPES or flags & COMPLEX):
            return Matrix(name, (), None, False, 0, "", position + end)
        shape = tuple(np.frombuffer(fields[1], self._order + "i4").tolist())
        if kind == CELL:
            return Matrix(name, shape, None, True, position + at, "", position + end)
        stored, start, *_ = self._parse_tag(data, at)
        dtype, contents = np.dtype(CLASS_TYPES[kind]), position + start
        return Matrix(name, shape, dtype, False, contents, STORED_TYPES[stored], position + end)

    def _read_matrix(self, position: int) -> Matrix:
        if position < MATRIX_HEADER_BYTES:
            return self._parse_matrix(self._head[position:], position)
        return self._parse_matrix(self._stream.read(position, MATRIX_HEADER_BYTES), position)

    @cached_property
    def _cell_starts(self) -> dict[int, int]:
        """The cells' positions that are known so far: all, if the cells are of one length."""
        start, cells = self.matrix.contents, math.prod(self.matrix.shape)
        stride = self._read_matrix(start).end - start
        alike = start + cells * stride == self.matrix.end
        return dict(enumerate(range(start, self.matrix.end, stride) if alike else [start]))

    def cell(self, number: int) -> Matrix:
        starts = self._cell_starts
        for known in range(len(starts) - 1, number):
            starts[known + 1] = self._read_matrix(starts[known]).end
        return self._read_matrix(starts[number])

    def read_numbers(self, matrix: Matrix, first: int, count: int) -> Array:
        """Read in MATLAB's order, where the first index changes fastest."""
        stored = np.dtype(self._order + matrix.stored)
        data = self._stream.read(matrix.contents + first * stored.itemsize, count * stored.itemsize)
        if len(data) < count * stored.itemsize:
            raise EOFError("it ends too early")
        return np.frombuffer(data, stored)


@lru_cache(maxsize=4)
def index_variables(key: FileKey) -> dict[str, Variable]:
    path, size, found = key[0], key[1], []
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}[file.read(HEADER_BYTES)[-2:]]
        while (start := file.tell()) + 8 < size:
            kind, length = struct.unpack(order + "II", file.read(8))
            compressed = kind == COMPRESSED
            found.append(Variable(path, order, start + 8 * compressed, compressed))
            file.seek(start + 8 + length)
    return {variable.matrix.name: variable for variable in found}
