"""MATLAB variables, alike from v7 and v7.3 files.

Numbers are arrays in MATLAB's shape, text is str, a cell is an array of objects, and a struct array
is a list of dicts.
"""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from cender.core.locks import hdf5_locking
from cender.core.types import Array


def _make_cell(items: list[Any], shape: tuple[int, ...]) -> Array:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _from_v7(value: Any) -> Any:
    value = np.asarray(value)
    if value.dtype.names:
        return [{name: _from_v7(one[name]) for name in value.dtype.names} for one in value.flat]
    if value.dtype == object:
        return _make_cell([_from_v7(item) for item in value.flat], value.shape)
    return "".join(value.flat) if value.dtype.kind == "U" else value


def _read_struct(group: h5py.Group) -> list[dict[str, Any]]:
    names = [name.tobytes().decode() for name in group.attrs.get("MATLAB_fields", [])] or [*group]
    fields = {name: _from_v73(group[name]) for name in names}
    # In an array of structs each field is a list of references, which has no class of its own.
    if not names or any("MATLAB_class" in group[name].attrs for name in names):
        return [fields]
    rows = zip(*(values.flat for values in fields.values()), strict=True)
    return [dict(zip(names, row, strict=True)) for row in rows]


def _from_v73(node: h5py.Group | h5py.Dataset) -> Any:
    if isinstance(node, h5py.Group):
        return _read_struct(node)
    is_text = node.attrs.get("MATLAB_class") == b"char"
    if node.attrs.get("MATLAB_empty"):
        return "" if is_text else np.empty((0, 0))
    value = node[()].T
    if value.dtype == object:
        file = node.file
        return _make_cell([_from_v73(file[reference]) for reference in value.flat], value.shape)
    return "".join(map(chr, value.flat)) if is_text else value


def read_variables(path: Path, names: Collection[str]) -> dict[str, Any]:
    """Read those of `names` that the file has."""
    if h5py.is_hdf5(path):
        with h5py.File(path, "r", locking=hdf5_locking(path)) as file:
            return {name: _from_v73(file[name]) for name in names if name in file}
    with path.open("rb") as file:
        variables = scipy.io.loadmat(file, variable_names=list(names))
    return {name: _from_v7(variables[name]) for name in names if name in variables}
