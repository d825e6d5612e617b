"""NRRD, with its data attached or in another file. pynrrd would read all of the data at once."""

import io
import itertools
import math
import re
from collections.abc import Callable
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from cender.core.errors import CenderError, import_extra
from cender.core.types import Array
from cender.io.axes import AXIS_ORDER, Image, Index, build_reader
from cender.io.recordings.byte_stream import ByteStream
from cender.io.recordings.common import DamagedFile, FileKey, file_key, reporting_damage
from cender.io.recordings.hdf5 import to_axis_letters
from cender.io.units import to_rate, to_um

NRRD_SIGNATURE = b"NRRD000"
GZIP = ("gzip", "gz")
SYNONYMS = {"datafile": "data file", "lineskip": "line skip", "byteskip": "byte skip"}

Header = dict[str, Any]
NumberReader = Callable[[int, int], Array]  # from the first one's place, and their count


def _read_header(nrrd: Any, path: Path) -> tuple[Header, int]:
    """Return the header and its length. It is decoded here, since pynrrd makes m of µm."""
    with path.open("rb") as file:
        lines = list(itertools.takewhile(bytes.strip, iter(file.readline, b"")))
        length = file.tell()
    try:
        texts = [line.decode() for line in lines]
    except UnicodeDecodeError:
        texts = [line.decode("latin-1") for line in lines]
    if any(re.match(r"data ?file: *(LIST|\S*%\S* +-?[0-9])", text) for text in texts):
        raise CenderError(f"{path} spreads its data over several files; save it as one .nrrd.")
    header = {SYNONYMS.get(key, key): value for key, value in nrrd.read_header(texts).items()}
    if lacking := {"type", "sizes", "encoding"}.difference(header):
        raise DamagedFile(path, f"its header has no {min(lacking)}")
    return header, length


def _read_dtype(nrrd: Any, header: Header) -> np.dtype:
    """pynrrd tells the number type only by reading, so it is given no voxels to read."""
    empty = {"type": header["type"], "dimension": 1, "sizes": np.array([0]), "encoding": "raw"}
    if "endian" in header or header["encoding"].lower() in ("ascii", "text", "txt"):
        empty["endian"] = header.get("endian", "little")
    return nrrd.read_data(empty, io.BytesIO()).dtype


def _read_axes(header: Header) -> list[tuple[str, float, str]]:
    """Return each axis's letter, step and unit, the fastest first."""
    count = len(header["sizes"])

    def field(name: str, default: Any) -> list[Any]:
        return list(header[name]) if len(header.get(name, ())) == count else [default] * count

    space_units, spatial, axes = header.get("space units", ()), iter("XYZ"), []
    stated = zip(
        *(field(name, "") for name in ("kinds", "labels", "units")),
        field("spacings", math.nan),
        field("space directions", None),
        strict=True,
    )
    for kind, label, unit, step, direction in stated:
        direction = np.array(direction, float, ndmin=1)
        if in_space := np.isfinite(direction).all():
            step, along = float(np.linalg.norm(direction)), int(np.abs(direction).argmax())
            unit = space_units[along] if along < len(space_units) else unit
        letter = "T" if kind == "time" else to_axis_letters([label])
        if letter not in AXIS_ORDER:
            letter = next(spatial, "Q") if in_space or kind in ("domain", "space") else "Q"
        axes.append((letter, step, unit))
    return axes


@lru_cache(maxsize=4)
def _open_stream(file: FileKey, start: int, compressed: bool) -> ByteStream:
    return ByteStream(file[0], start, compressed)


def _build_number_reader(
    nrrd: Any, path: Path, header: Header, start: int, data: Path, dtype: np.dtype
) -> NumberReader:
    """`start` is where the header ends."""
    encoding, skip = header["encoding"], header.get("byte skip", 0)
    if encoding not in ("raw", *GZIP) or header.get("line skip") or skip < 0:

        @cache
        def read_all() -> Array:
            with path.open("rb") as file:
                file.seek(start)
                return nrrd.read_data(header, file, str(path), index_order="C").ravel()

        return lambda first, count: read_all()[first : first + count]

    def read(first: int, count: int) -> Array:
        stream = _open_stream(file_key(data), start * (data == path), encoding in GZIP)
        found = stream.read(skip + first * dtype.itemsize, count * dtype.itemsize)
        if len(found) < count * dtype.itemsize:
            raise EOFError("it ends too early")
        return np.frombuffer(found, dtype)

    return read


def load_nrrd(path: Path) -> Image:
    nrrd = import_extra("nrrd", "nrrd", f"Reading {path}")
    header, start = _read_header(nrrd, path)
    data = path.parent / header.get("data file", path.name)
    shape, dtype = tuple(header["sizes"][::-1].tolist()), _read_dtype(nrrd, header)
    stated = _read_axes(header)[::-1]
    axes, steps = "".join(axis[0] for axis in stated), {axis[0]: axis[1:] for axis in stated}
    split = min([max(len(shape) - 2, 0), *(axes.index(a) for a in "YX" if a in axes)])
    read_numbers = _build_number_reader(nrrd, path, header, start, data, dtype)
    count = math.prod(shape[split:])

    def part(number: int, index: Index) -> Array:
        with reporting_damage(data):
            return read_numbers(number * count, count).reshape(shape[split:])[index]

    def verify() -> None:
        part(math.prod(shape[:split]) - 1, ())

    x, y, z = (to_um(*steps.get(axis, (None, None))) for axis in "XYZ")
    return Image(
        str(path),
        shape,
        dtype,
        build_reader(shape[:split], shape[split:], dtype, part),
        axes,
        (x, y, z),
        "NRRD header",
        "NRRD",
        tuple(dict.fromkeys([path, data])),
        to_rate(*steps.get("T", (None, None))),
        verify=verify,
    )
