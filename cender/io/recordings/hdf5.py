"""Recordings in HDF5: plain data sets, and the layouts of ZephIR, Targettrack and ASCENT."""

import io
import json
import math
import re
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cender.core.errors import CenderError, import_extra
from cender.core.locks import hdf5_locking
from cender.core.types import Array
from cender.io.axes import AXIS_ORDER, Image, Index, StatedVoxelSize, build_reader
from cender.io.grid import Grid
from cender.io.recordings.common import DamagedFile, choose_image, reporting_damage
from cender.io.recordings.listing import ZEPHIR_METADATA, is_image
from cender.io.text import read_text
from cender.io.units import to_text, to_um

AXIS_LETTERS = {"time": "T", "frame": "T", "channel": "C", "channels": "C"}


class TruncatedFile(io.FileIO):
    """Lets HDF5 open a file that is cut short. Only reading past its true end fails."""

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at_end = whence == io.SEEK_END
        return super().seek(offset, whence)

    def tell(self) -> int:
        return 2**62 if self._at_end else super().tell()

    def readinto(self, buffer: Any) -> int:
        view, filled = memoryview(buffer), 0
        while filled < len(view):
            if not (count := super().readinto(view[filled:])):
                raise OSError("it ends too early")
            filled += count
        return filled


def open_hdf5(path: Path, stack: ExitStack) -> tuple[h5py.File, bool]:
    """Return the open file, and whether it is cut short."""
    with reporting_damage(path):
        try:
            return stack.enter_context(h5py.File(path, locking=hdf5_locking(path))), False
        except BlockingIOError:
            raise CenderError(f"{path} is being written; close the other program.") from None
        except OSError as error:
            if "truncated file" not in str(error):
                raise
            return stack.enter_context(h5py.File(stack.enter_context(TruncatedFile(path)))), True


def _require_written(path: Path, data: h5py.Dataset, index: Index, values: Array) -> None:
    """Refuse data that a crashed acquisition never wrote, for which HDF5 gives a fill value."""
    unwritten = DamagedFile(
        path, f"part of {data.name} was never written", "give reading.volumes= to stop before it"
    )
    if data.chunks is None:
        if not data.id.get_storage_size():
            raise unwritten
        return
    spans = [range(size)[i] for size, i in zip(data.shape, index, strict=True)]
    # One voxel of each chunk tells which of them can be absent.
    firsts = [
        np.unique(np.atleast_1d(span) // size, return_index=True)
        for span, size in zip(spans, data.chunks, strict=True)
    ]
    whole = values.reshape([np.size(span) for span in spans])
    sample = whole[np.ix_(*(rows for _, rows in firsts))]
    for place in np.argwhere((sample == data.fillvalue) | (sample != sample)):
        corner = [f[0][i] * size for f, i, size in zip(firsts, place, data.chunks, strict=True)]
        try:
            data.id.read_direct_chunk(tuple(corner))
        except (RuntimeError, OSError, ValueError, MemoryError):
            raise unwritten from None


def _read_data(path: Path, data: h5py.Dataset, index: Index) -> Array:
    index = (*index, *[slice(None)] * (data.ndim - len(index)))
    with reporting_damage(path):
        values = np.asarray(data[index])
        _require_written(path, data, index, values)
    return values


def to_axis_letters(names: list[str]) -> str:
    """Convert axis names to letters, with Q for a name that is not recognised."""
    letters = [AXIS_LETTERS.get(name.lower(), name.upper()) for name in names]
    return "".join(letter if len(letter) == 1 else "Q" for letter in letters)


def _read_axes(data: h5py.Dataset) -> str:
    if "axistags" in data.attrs:  # ilastik's
        return to_axis_letters([tag["key"] for tag in json.loads(data.attrs["axistags"])["axes"]])
    stated = data.attrs.get("axes", data.attrs.get("DIMENSION_LABELS", ""))
    names = to_text(stated) if isinstance(stated, str | bytes) else np.ravel(stated)
    return to_axis_letters([to_text(name) for name in names])


def _read_voxel_size(data: h5py.Dataset) -> StatedVoxelSize:
    """Read the attribute that Fiji's HDF5 plug-in writes."""
    stated = np.ravel(data.attrs.get("element_size_um", ()))
    z, y, x = (to_um(size, "um") for size in (stated if len(stated) == 3 else [None] * 3))
    return x, y, z


def _require_filters(path: Path, data: h5py.Dataset) -> None:
    """Imaris may compress with LZ4, and others with Blosc or Zstandard, which h5py lacks."""
    layout = data.id.get_create_plist()
    for code, *_ in map(layout.get_filter, range(layout.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            import_extra("hdf5plugin", "hdf5", f"The compression of {path}")
        if not h5py.h5z.filter_avail(code):
            raise CenderError(f"{path} has an unknown compression ({code}); save it with gzip.")


def load_dataset(path: Path, data: h5py.Dataset) -> Image:
    if data.is_virtual or data.external:
        raise CenderError(
            f"{data.name} in {path} only points to data in other files, whose absence would look "
            "like darkness; give those files instead."
        )
    _require_filters(path, data)
    axes = _read_axes(data)
    holder = Path(data.file.filename) if data.file.driver != "fileobj" else path
    return Image(
        str(path),
        data.shape,
        data.dtype,
        lambda index: _read_data(path, data, index),
        axes if len(axes) == data.ndim else None,
        _read_voxel_size(data),
        "HDF5 attributes",
        f"HDF5 ({data.name})",
        tuple(dict.fromkeys([path, holder])),
    )


def stack_datasets(
    path: Path, file: h5py.File, outer: tuple[int, ...], name: Callable[[int], str], axes: str
) -> Image:
    """Build one image from a data set for each volume."""
    present = (name(number) for number in range(math.prod(outer)) if name(number) in file)
    first = load_dataset(path, file[next(present, name(0))])

    def part(number: int, index: Index) -> Array:
        with reporting_damage(path):
            if name(number) not in file:
                raise DamagedFile(path, f"it lacks {name(number)}")
            data = file[name(number)]
        if (data.shape, data.dtype) != (first.shape, first.dtype):
            cause = f"{data.name} is {data.shape} {data.dtype}, unlike the first volume"
            raise DamagedFile(path, cause)
        return _read_data(path, data, index)

    read = build_reader(outer, first.shape, first.dtype, part)
    shape = (*outer, *first.shape)
    return replace(first, shape=shape, read=read, axes=axes if len(axes) == len(shape) else None)


def _load_targettrack(path: Path, file: h5py.File) -> Image:
    stated = file.attrs.get("T")
    volumes = max(int(key) for key in file if key.isdecimal()) + 1 if stated is None else stated
    image = stack_datasets(path, file, (int(volumes),), lambda t: f"{t}/frame", "TCXYZ")
    return replace(image, format="Targettrack HDF5", axes_from="Targettrack's layout")


def count_numbered(group: h5py.Group, prefix: str) -> int:
    """Count the members named by this prefix and a number from 0, with any that are missing."""
    return max(int(key[len(prefix) :]) for key in group if re.fullmatch(prefix + "[0-9]+", key)) + 1


def _load_ascent(path: Path, file: h5py.File) -> Image:
    channels = count_numbered(file["t0"], "c")
    outer = count_numbered(file, "t"), channels
    image = stack_datasets(
        path, file, outer, lambda n: f"t{n // channels}/c{n % channels}", "TCZYX"
    )
    return replace(image, format="ASCENT HDF5", axes_from="ASCENT's layout")


def _with_zephir_metadata(image: Image, metadata: Path) -> Image:
    """Take the axes and voxel size from ZephIR's metadata, if that gives the same shape."""
    try:
        stated = json.loads(read_text(metadata))
        sizes = {axis: int(stated[f"shape_{axis.lower()}"]) for axis in AXIS_ORDER}
        exported = Grid.from_values(stated.get("voxel_size_um")).voxel_size
    except (KeyError, OverflowError, TypeError, ValueError):
        return image
    for axes in (AXIS_ORDER, "".join(axis for axis in AXIS_ORDER if sizes[axis] > 1)):
        # The length is not compared: people track only the start by lowering it.
        if len(axes) == len(image.shape) and all(
            axis == "T" or sizes[axis] == size for axis, size in zip(axes, image.shape, strict=True)
        ):
            origin = f"ZephIR's {ZEPHIR_METADATA}"
            image = replace(image, voxel_size=exported, metadata=origin) if exported else image
            return replace(image, axes=axes, format="ZephIR HDF5", axes_from=origin)
    return image


def _choose_dataset(path: Path, file: h5py.File, dataset: str | None) -> h5py.Dataset:
    if dataset is not None and isinstance(file.get(dataset), h5py.Dataset):
        return file[dataset]
    names: list[str] = []
    file.visititems(lambda name, node: names.append(name) if is_image(name, node) else None)
    return file[names[choose_image(path, names, dataset, "data sets of images")]]


def load_hdf5(path: Path, file: h5py.File, dataset: str | None) -> Image:
    if dataset is None and ("0/frame" in file or {"W", "H", "D", "T"} <= set(file.attrs)):
        return _load_targettrack(path, file)
    if dataset is None and "t0/c0" in file:
        return _load_ascent(path, file)
    metadata = path.with_name(ZEPHIR_METADATA)
    if dataset in (None, "data", "/data") and "data" in file and metadata.is_file():
        image = load_dataset(path, _choose_dataset(path, file, "data"))
        return _with_zephir_metadata(image, metadata)
    return load_dataset(path, _choose_dataset(path, file, dataset))
