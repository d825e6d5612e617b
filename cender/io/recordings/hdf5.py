"""HDF5 files and data sets, on which ZephIR, Targettrack, NWB and MATLAB 7.3 build."""

import io
import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cender.core.errors import CenderError
from cender.core.types import Array
from cender.io.axes import Image, Index, Sizes
from cender.io.recordings.damage import Damage, damage_reported
from cender.io.recordings.units import micrometres, text_of

AXIS_LETTERS = {"time": "T", "frame": "T", "channel": "C", "channels": "C"}


class CutFile(io.FileIO):
    """HDF5 refuses a file that is shorter than it says. This one fails only past its true end."""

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


@contextmanager
def open_hdf5(path: Path) -> Iterator[tuple[h5py.File, bool]]:
    """The file, and whether it is cut short."""
    with ExitStack() as stack:
        with damage_reported(path):
            try:
                file, cut = stack.enter_context(h5py.File(path)), False
            except BlockingIOError:
                raise CenderError(f"{path} is being written; close the other program.") from None
            except OSError as error:
                if "truncated file" not in str(error):
                    raise
                file, cut = stack.enter_context(h5py.File(stack.enter_context(CutFile(path)))), True
        yield file, cut


def _require_written(path: Path, data: h5py.Dataset, index: Index, values: Array) -> None:
    """HDF5 gives the fill value for what a crashed acquisition never wrote."""
    unwritten = Damage(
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


def read_data(path: Path, data: h5py.Dataset, index: Index) -> Array:
    index = (*index, *[slice(None)] * (data.ndim - len(index)))
    with damage_reported(path):
        values = np.asarray(data[index])
        _require_written(path, data, index, values)
    return values


def axis_letters(names: list[str]) -> str:
    """Q stands for an axis whose name says nothing."""
    letters = [AXIS_LETTERS.get(name.lower(), name.upper()) for name in names]
    return "".join(letter if len(letter) == 1 else "Q" for letter in letters)


def _stated_axes(data: h5py.Dataset) -> str:
    if "axistags" in data.attrs:  # ilastik's
        return axis_letters([tag["key"] for tag in json.loads(data.attrs["axistags"])["axes"]])
    stated = data.attrs.get("axes", data.attrs.get("DIMENSION_LABELS", ""))
    names = text_of(stated) if isinstance(stated, str | bytes) else np.ravel(stated)
    return axis_letters([text_of(name) for name in names])


def _stated_voxel_size(data: h5py.Dataset) -> Sizes:
    """As Fiji's HDF5 plug-in writes it."""
    stated = np.ravel(data.attrs.get("element_size_um", ()))
    z, y, x = (micrometres(size, "um") for size in (stated if len(stated) == 3 else [None] * 3))
    return x, y, z


def data_image(path: Path, data: h5py.Dataset) -> Image:
    if data.is_virtual or data.external:
        raise CenderError(
            f"{data.name} in {path} only points to data in other files, whose absence would look "
            "like darkness; give those files instead."
        )
    axes = _stated_axes(data)
    holder = Path(data.file.filename) if data.file.driver != "fileobj" else path
    return Image(
        str(path),
        data.shape,
        data.dtype,
        lambda index: read_data(path, data, index),
        axes if len(axes) == data.ndim else None,
        _stated_voxel_size(data),
        "HDF5 attributes",
        f"HDF5 ({data.name})",
        tuple(dict.fromkeys([path, holder])),
    )
