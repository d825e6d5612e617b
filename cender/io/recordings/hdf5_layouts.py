"""Where other trackers keep a recording in an HDF5 file, and data sets that the user names."""

import json
import math
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import h5py

from cender.core.types import Array
from cender.io.axes import ORDER, Image, Index
from cender.io.grid import Grid
from cender.io.recordings.contents import is_image
from cender.io.recordings.damage import Damage, damage_reported
from cender.io.recordings.hdf5 import data_image, read_data
from cender.io.recordings.listing import ZEPHIR_METADATA
from cender.io.recordings.parts import chosen, in_parts
from cender.io.text import read_text


def _of_data_sets(
    path: Path, file: h5py.File, outer: tuple[int, ...], name: Callable[[int], str], axes: str
) -> Image:
    """An image with a data set for each volume."""
    present = (name(number) for number in range(math.prod(outer)) if name(number) in file)
    first = data_image(path, file[next(present, name(0))])

    def part(number: int, index: Index) -> Array:
        with damage_reported(path):
            if name(number) not in file:
                raise Damage(path, f"it lacks {name(number)}")
            data = file[name(number)]
        if (data.shape, data.dtype) != (first.shape, first.dtype):
            raise Damage(path, f"{data.name} is {data.shape} {data.dtype}, unlike the first volume")
        return read_data(path, data, index)

    read = in_parts(outer, first.shape, first.dtype, part)
    shape = (*outer, *first.shape)
    return replace(first, shape=shape, read=read, axes=axes if len(axes) == len(shape) else None)


def _targettrack(path: Path, file: h5py.File) -> Image:
    stated = file.attrs.get("T")
    volumes = max(int(key) for key in file if key.isdecimal()) + 1 if stated is None else stated
    image = _of_data_sets(path, file, (int(volumes),), lambda t: f"{t}/frame", "TCXYZ")
    return replace(image, format="Targettrack HDF5", axes_from="Targettrack's layout")


def _ascent(path: Path, file: h5py.File) -> Image:
    def count(group: h5py.Group, letter: str) -> int:
        return max(int(key[1:]) for key in group if re.fullmatch(letter + "[0-9]+", key)) + 1

    channels = count(file["t0"], "c")
    outer = count(file, "t"), channels
    image = _of_data_sets(path, file, outer, lambda n: f"t{n // channels}/c{n % channels}", ORDER)
    return replace(image, format="ASCENT HDF5", axes_from="ASCENT's layout")


def _as_zephir(image: Image, metadata: Path) -> Image:
    """The order of the axes is known only if ZephIR's own file gives the same shape."""
    try:
        stated = json.loads(read_text(metadata))
        sizes = {axis: int(stated[f"shape_{axis.lower()}"]) for axis in ORDER}
        exported = Grid.stated(stated.get("voxel_size_um")).voxel_size
    except (KeyError, OverflowError, TypeError, ValueError):
        return image
    for axes in (ORDER, "".join(axis for axis in ORDER if sizes[axis] > 1)):
        # The length is not compared: people track only the start by lowering it.
        if len(axes) == len(image.shape) and all(
            axis == "T" or sizes[axis] == size for axis, size in zip(axes, image.shape, strict=True)
        ):
            origin = f"ZephIR's {ZEPHIR_METADATA}"
            image = replace(image, voxel_size=exported, metadata=origin) if exported else image
            return replace(image, axes=axes, format="ZephIR HDF5", axes_from=origin)
    return image


def _named(path: Path, file: h5py.File, dataset: str | None) -> h5py.Dataset:
    if dataset is not None and isinstance(file.get(dataset), h5py.Dataset):
        return file[dataset]
    names: list[str] = []
    file.visititems(lambda name, node: names.append(name) if is_image(name, node) else None)
    return file[names[chosen(path, names, dataset, "data sets of images")]]


def hdf5_image(path: Path, file: h5py.File, dataset: str | None) -> Image:
    if dataset is None and ("0/frame" in file or {"W", "H", "D", "T"} <= set(file.attrs)):
        return _targettrack(path, file)
    if dataset is None and "t0/c0" in file:
        return _ascent(path, file)
    metadata = path.with_name(ZEPHIR_METADATA)
    if dataset in (None, "data", "/data") and "data" in file and metadata.is_file():
        return _as_zephir(data_image(path, _named(path, file, "data")), metadata)
    return data_image(path, _named(path, file, dataset))
