"""The pages of one TIFF file, each read on its own so that damage stays local.

tifffile's series are not used: they parse every page at opening, and fill gaps with zeros.
"""

import logging
import math
import struct
from array import array
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile

from cender.core.types import Array
from cender.io.recordings.common import DamagedFile, FileKey, file_key, reporting_damage

MAX_TAGS = 4096

_errors: ContextVar[list[str] | None] = ContextVar("errors", default=None)


def _collect_error(record: logging.LogRecord) -> bool:
    errors = _errors.get()
    if errors is not None and record.levelno >= logging.ERROR:
        errors.append(record.getMessage())
    return errors is None


@contextmanager
def capture_tiff_errors() -> Iterator[list[str]]:
    """Collect, instead of printing, the errors that tifffile logs in this thread."""
    tifffile.logger().addFilter(_collect_error)  # never removed: other threads may rely on it
    errors: list[str] = []
    token = _errors.set(errors)
    try:
        yield errors
    finally:
        _errors.reset(token)


class PageChain(NamedTuple):
    offsets: Sequence[int]  # of the pages that can be found
    broken_at: int  # the offset of the first that cannot, or 0


@lru_cache(maxsize=16)
def _follow_chain(file: FileKey, layout: tifffile.TiffFormat, offset: int) -> PageChain:
    offsets, seen = array("Q"), set()
    with file[0].open("rb", buffering=0) as handle:
        while 0 < offset < file[1] and offset not in seen:
            seen.add(offset)
            try:
                handle.seek(offset)
                (tags,) = struct.unpack(layout.tagnoformat, handle.read(layout.tagnosize))
                if not 0 < tags <= MAX_TAGS:
                    break
                handle.seek(offset + layout.tagnosize + tags * layout.tagsize)
                (following,) = struct.unpack(layout.offsetformat, handle.read(layout.offsetsize))
            except struct.error:
                break
            offsets.append(offset)
            offset = following
    return PageChain(offsets, offset)


class TiffPages:
    def __init__(self, path: Path, file: tifffile.TiffFile, errors: list[str]) -> None:
        self.path, self.file, self.errors = path, file, errors
        if not file.pages or file.pages.first.dtype is None:
            raise DamagedFile(path, "it has no readable page")
        self.first, self.dtype = file.pages.first, np.dtype(file.pages.first.dtype)

    @cached_property
    def chain(self) -> PageChain:
        return _follow_chain(file_key(self.path), self.file.tiff, self.first.offset)

    def offset(self, number: int) -> int:
        if number >= len(self.chain.offsets):
            raise DamagedFile(self.path, f"it has only {len(self.chain.offsets)} readable pages")
        return self.chain.offsets[number]

    def page_at(self, offset: int) -> tifffile.TiffPage:
        if offset == self.first.offset:
            return self.first
        with reporting_damage(self.path), capture_tiff_errors():
            self.file.filehandle.seek(offset)
            return tifffile.TiffPage(self.file, 1)

    def require_data(self, page: tifffile.TiffPage | tifffile.TiffFrame) -> None:
        segments = list(zip(page.dataoffsets, page.databytecounts, strict=False))
        if len(segments) < math.prod(page.chunked) or not all(
            0 < start < start + length <= self.file.filehandle.size for start, length in segments
        ):
            raise DamagedFile(self.path, "a page's pixels are missing")

    def read_page(self, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        """Decode the page at `offset`, which must have this shape and dtype."""
        page = self.page_at(offset)
        if (page.shape, page.dtype) != (shape, dtype):
            cause = f"a page is {page.shape} {page.dtype}, where others are {shape} {dtype}"
            raise DamagedFile(self.path, cause, "save only the recording's planes in it")
        with reporting_damage(self.path), capture_tiff_errors():
            self.require_data(page)
            return page.asarray(maxworkers=1)

    def read_raw(self, start: int, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        """Read the uncompressed plane whose pixels begin at `start`."""
        if start + math.prod(shape) * dtype.itemsize > self.file.filehandle.size:
            raise DamagedFile(self.path, "it ends before its last plane")
        with reporting_damage(self.path):
            self.file.filehandle.seek(start)
            stored = dtype.newbyteorder(self.file.byteorder)
            return self.file.filehandle.read_array(stored, math.prod(shape)).reshape(shape)


@contextmanager
def open_pages(path: Path) -> Iterator[TiffPages]:
    with reporting_damage(path):
        handle = path.open("rb")
    with handle:
        with reporting_damage(path), capture_tiff_errors() as errors:
            pages = TiffPages(path, tifffile.TiffFile(handle), errors)
        with pages.file:
            yield pages
