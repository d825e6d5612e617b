"""Imaris's .ims since version 5.5: HDF5 with a padded data set for each volume and channel."""

import math
import re
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import h5py
import numpy as np

from cender.core.types import Array
from cender.io.axes import Image, Index
from cender.io.recordings.common import DamagedFile, choose_image
from cender.io.recordings.hdf5 import count_numbered, stack_datasets
from cender.io.recordings.metadata import clean_names, with_lazy_times
from cender.io.units import to_um

FULL_RESOLUTION = "ResolutionLevel 0"
UNNAMED = "(name not specified)"


def is_imaris(file: h5py.File) -> bool:
    return f"DataSet/{FULL_RESOLUTION}" in file


def _read_text(group: h5py.Group | None, name: str) -> str:
    """Imaris stores every attribute as an array of single characters."""
    parts = np.ravel(() if group is None else group.attrs.get(name, ())).tolist()
    text = b"".join(part if isinstance(part, bytes) else str(part).encode() for part in parts)
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")


def _read_step(stated: h5py.Group | None, axis: int, size: int) -> float | None:
    """The extent runs between the outer edges of the first and last voxels."""
    with suppress(ValueError):
        low, high = (float(_read_text(stated, f"Ext{end}{axis}")) for end in ("Min", "Max"))
        return to_um((high - low) / size, _read_text(stated, "Unit"))
    return None


def _read_time(stated: h5py.Group | None, t: int) -> float:
    with suppress(TypeError, ValueError):
        moment = datetime.fromisoformat(_read_text(stated, f"TimePoint{t + 1}").strip())
        return (moment - datetime(1970, 1, 1)).total_seconds()
    return math.nan


def _crop(image: Image, shape: tuple[int, ...]) -> Image:
    def read(index: Index) -> Array:
        index = (*index, *[slice(None)] * (len(shape) - len(index)))
        chosen = [range(size)[i] for size, i in zip(shape, index, strict=True)]
        return image.read(
            tuple(slice(c.start, c.stop, c.step) if isinstance(c, range) else c for c in chosen)
        )

    return replace(image, shape=shape, read=read)


def load_imaris(path: Path, file: h5py.File, dataset: str | None) -> Image:
    names = [name for name in file if re.fullmatch("DataSet[0-9]*", name)]
    name = names[choose_image(path, names, dataset, "images")]
    level, info = file[name][FULL_RESOLUTION], name.replace("DataSet", "DataSetInfo")
    stated, first = file.get(f"{info}/Image"), level["TimePoint 0"]
    volumes, channels = count_numbered(level, "TimePoint "), count_numbered(first, "Channel ")

    def locate(number: int) -> str:
        return f"{level.name}/TimePoint {number // channels}/Channel {number % channels}/Data"

    padded = stack_datasets(path, file, (volumes, channels), locate, "TCZYX")
    size = [
        int(_read_text(first.get("Channel 0"), f"ImageSize{axis}") or _read_text(stated, axis))
        for axis in "ZYX"
    ]
    if not all(0 < n <= stored for n, stored in zip(size, padded.shape[2:], strict=True)):
        raise DamagedFile(path, f"it stores {padded.shape[2:]} voxels for an image of {size}")
    x, y, z = (_read_step(stated, axis, n) for axis, n in enumerate(size[::-1]))
    labels = [_read_text(file.get(f"{info}/Channel {c}"), "Name") for c in range(channels)]
    image = replace(
        _crop(padded, (volumes, channels, *size)),
        voxel_size=(x, y, z),
        metadata="Imaris metadata",
        format="Imaris",
        channel_names=clean_names([label.replace(UNNAMED, "") for label in labels], channels),
    )
    times = file.get(f"{info}/TimeInfo")
    return with_lazy_times(image, volumes, lambda t: _read_time(times, t))
