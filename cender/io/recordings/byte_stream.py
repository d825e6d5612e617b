"""Reading any part of a zlib or gzip stream without holding it whole."""

import zlib
from functools import cached_property
from pathlib import Path
from typing import Any

BLOCK_BYTES, PIECE_BYTES = 2**22, 2**16
ZLIB_OR_GZIP = zlib.MAX_WBITS | 32

SeekPoint = tuple[int, Any]  # an offset in the file, and the inflater's state there


class ByteStream:
    """The bytes of a file from `start` on, inflated if they are `compressed`."""

    def __init__(self, path: Path, start: int, compressed: bool) -> None:
        self._path, self._start, self._compressed = path, start, compressed
        self._block = -1, b""

    def _inflate(self, point: SeekPoint, count: int) -> tuple[bytes, SeekPoint]:
        offset, inflater, block = point[0], point[1].copy(), bytearray()
        with self._path.open("rb") as file:
            while len(block) < count and not inflater.eof:
                file.seek(offset)
                piece = file.read(PIECE_BYTES)
                block += inflater.decompress(piece, count - len(block))
                offset += len(piece) - len(inflater.unconsumed_tail)
                if not piece:
                    break
        return bytes(block), (offset, inflater)

    @cached_property
    def _seek_points(self) -> list[SeekPoint] | str:
        """Where each block begins, or what is wrong: only the stream's end has a checksum."""
        points: list[SeekPoint] = [(self._start, zlib.decompressobj(ZLIB_OR_GZIP))]
        try:
            while True:
                block, point = self._inflate(points[-1], BLOCK_BYTES)
                if len(block) < BLOCK_BYTES:
                    return points
                points.append(point)
        except zlib.error as error:
            return str(error)

    def peek(self, count: int) -> bytes:
        """Read the first bytes without waiting for the pass over the whole stream."""
        if not self._compressed:
            return self.read(0, count)
        return self._inflate((self._start, zlib.decompressobj(ZLIB_OR_GZIP)), count)[0]

    def read(self, position: int, count: int) -> bytes:
        """Read `count` bytes, or fewer where the file ends."""
        if not self._compressed:
            with self._path.open("rb") as file:
                file.seek(self._start + position)
                return file.read(count)
        if isinstance(points := self._seek_points, str):
            raise ValueError(points)
        pieces, stop = [], position + count
        for number in range(position // BLOCK_BYTES, min(-(-stop // BLOCK_BYTES), len(points))):
            if (block := self._block)[0] != number:
                block = self._block = number, self._inflate(points[number], BLOCK_BYTES)[0]
            begins = number * BLOCK_BYTES
            pieces.append(block[1][max(position - begins, 0) : stop - begins])
        return b"".join(pieces)
