"""A MATLAB file: arrays by volume and identity, and each table as a struct of columns."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.io

from cender.core.types import Array
from cender.core.version import __version__
from cender.io.exports.common import ExportData, to_plain_columns
from cender.io.labels.common import EXPORT_FORMAT
from cender.io.labels.matlab import TABLES
from cender.io.settings import ExportSettings
from cender.io.tables import XYZ

FILE = "neurons.mat"
MAX_NAME_LENGTH = 63
README = (
    "Row i of positions, confidence and traces is volume t(i) = i - 1, and column j is the neuron "
    "ids(j). Ids are labels, not indices: they may be 0, and -1 means unknown. NaN means not seen. "
    "Lengths are micrometres; the voxel of (x, y, z) is round([x y z] ./ voxel_size) + 1. "
    "time_s(i) is the volume's time in seconds, if known. "
    "struct2table(neurons) lists every detection."
)


def plan_files(data: ExportData) -> tuple[str, ...]:
    data.require_few_ids("matlab")
    return (FILE,)


def _to_struct(table: pd.DataFrame) -> dict[str, Array]:
    """Store all numbers as doubles, since MATLAB's integers round what they are combined with."""
    fields: dict[str, Array] = {}
    for heading, values in to_plain_columns(table).items():
        name = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", heading, flags=re.ASCII))
        if name in fields or len(name) > MAX_NAME_LENGTH:
            name = f"{name[: MAX_NAME_LENGTH - 8]}_{len(fields)}"
        fields[name] = (values if values.dtype == object else values.astype(float)).reshape(-1, 1)
    return fields


def write(data: ExportData, folder: Path, settings: ExportSettings) -> None:
    grid, points = data.grid, pd.DataFrame(to_plain_columns(data.identified))
    variables: dict[str, Any] = {
        "README": README,
        "t": np.arange(data.volumes, dtype=float)[:, None],
        "ids": data.ids.astype(float)[None],
        "positions": data.pivot(points, XYZ),
        **data.pivot_signals(),
        "cender_format": float(EXPORT_FORMAT),
        "cender_version": __version__,
    }
    if "confidence" in points and pd.api.types.is_numeric_dtype(points["confidence"]):
        variables["confidence"] = data.pivot(points, "confidence")
    if data.seconds is not None:
        variables["time_s"] = data.seconds[:, None]  # `seconds` and `times` are functions
    if any(data.names):
        variables["names"] = np.array([data.names], object)
    facts = {"voxel_size": grid.voxel_size, "shape_tczyx": grid.shape, "rate": grid.rate}
    variables |= {name: np.array(fact, float) for name, fact in facts.items() if fact}
    for table, name in TABLES.items():
        if (frame := getattr(data.tables, table)) is not None:
            variables[name] = _to_struct(frame)
    if data.behaviour is not None:
        variables["behaviour"] = _to_struct(data.behaviour)
    with (folder / FILE).open("wb") as file:
        scipy.io.savemat(file, variables, long_field_names=True, do_compression=True)
