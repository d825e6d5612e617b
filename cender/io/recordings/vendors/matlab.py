"""MATLAB files: CeNDeR's cell of volumes, or any array. Axes are in the order that MATLAB shows."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from cender.core.errors import CenderError
from cender.core.types import Array
from cender.io.axes import Image, Index, build_reader
from cender.io.recordings.common import DamagedFile, choose_image, file_key, reporting_damage
from cender.io.recordings.hdf5 import load_dataset
from cender.io.recordings.listing import CENDER_VARIABLES
from cender.io.recordings.vendors.matlab_stream import Matrix, Variable, index_variables

CELL_AXES = {2: "TYX", 3: "TYXZ"}

Shape = tuple[int, ...]


def _reverse_axes(image: Image) -> Image:
    """Reverse the stored axes, since MATLAB's first index changes fastest."""

    def read(index: Index) -> Array:
        index = (*index, *[slice(None)] * (len(image.shape) - len(index)))
        return image.read(index[::-1]).T

    return replace(image, shape=image.shape[::-1], read=read, axes=None)


def _stack_cells(path: Path, name: str, shape: Shape, cell: Callable[[int], Image]) -> Image:
    outer = [size for size in shape if size != 1] or [1]
    try:
        first = cell(0)
    except CenderError:
        first = cell(min(1, math.prod(outer) - 1))

    def part(number: int, index: Index) -> Array:
        with reporting_damage(path):
            number = int(np.ravel_multi_index(np.unravel_index(number, outer), outer, order="F"))
            image = cell(number)
        if (image.shape, image.dtype) != (first.shape, first.dtype):
            raise DamagedFile(path, f"{name}{{{number + 1}}} is {image.shape}, not {first.shape}")
        return image.read(index)

    as_cender = name.lower().startswith(CENDER_VARIABLES) and len(outer) == 1
    return replace(
        first,
        shape=(*outer, *first.shape),
        read=build_reader(outer, first.shape, first.dtype, part),
        axes=CELL_AXES.get(len(first.shape)) if as_cender else None,
        axes_from="CeNDeR's layout",
    )


def _choose_variable(path: Path, shapes: dict[str, Shape | None], dataset: str | None) -> str:
    """Prefer a name that begins with img or image, as CeNDeR does. A cell's shape is None."""
    names = [name for name, shape in shapes.items() if shape is None or min(shape) > 1 or shape[2:]]
    if dataset is None:
        stacks = [name for name in names if name.lower().startswith(CENDER_VARIABLES)]
        names = stacks or [name for name in names if len(shapes[name] or ()) > 2] or names
    return names[choose_image(path, names, dataset, "variables with images")]


def _empty_cell_error(path: Path, name: str) -> CenderError:
    return CenderError(
        f"A cell of {name} in {path} is empty or holds no image; save a volume in each, or name "
        "another variable with reading.dataset=."
    )


def _load_matrix(path: Path, variable: Variable, matrix: Matrix) -> Image:
    if matrix.dtype is None or not all(matrix.shape):
        raise _empty_cell_error(path, variable.matrix.name)
    outer, inner = matrix.shape[:1:-1], matrix.shape[1::-1]

    def plane(number: int, index: Index) -> Array:
        with reporting_damage(path):
            numbers = variable.read_numbers(matrix, number * math.prod(inner), math.prod(inner))
        return numbers.reshape(inner)[index]

    read = build_reader(outer, inner, matrix.dtype, plane)
    return _reverse_axes(Image(str(path), (*outer, *inner), matrix.dtype, read, files=(path,)))


def load_v7(path: Path, dataset: str | None) -> Image:
    found = index_variables(file_key(path))
    matrices = [v.matrix for v in found.values() if v.matrix.is_cell or v.matrix.dtype is not None]
    shapes = {matrix.name: None if matrix.is_cell else matrix.shape for matrix in matrices}
    name = _choose_variable(path, shapes, dataset)
    variable = found[name]
    load = partial(_load_matrix, path, variable)
    if variable.matrix.is_cell:
        image = _stack_cells(path, name, variable.matrix.shape, lambda n: load(variable.cell(n)))
    else:
        image = load(variable.matrix)
    return replace(image, metadata="the file", format=f"MATLAB 7 ({name})")


def load_v73(path: Path, file: h5py.File, dataset: str | None) -> Image:
    arrays = {name: data for name, data in file.items() if isinstance(data, h5py.Dataset)}
    shapes = {
        name: None if h5py.check_ref_dtype(data.dtype) else data.shape
        for name, data in arrays.items()
        if data.ndim > 1
    }
    name = _choose_variable(path, shapes, dataset)
    if shapes[name] is None:
        references = arrays[name][()].ravel()

        def cell(number: int) -> Image:
            data = file[references[number]]
            if not isinstance(data, h5py.Dataset) or data.attrs.get("MATLAB_empty"):
                raise _empty_cell_error(path, name)
            return _reverse_axes(load_dataset(path, data))

        image = _stack_cells(path, name, arrays[name].shape[::-1], cell)
    else:
        image = _reverse_axes(load_dataset(path, arrays[name]))
    return replace(image, metadata="the file", format=f"MATLAB 7.3 ({name})")
