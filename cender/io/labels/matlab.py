"""A .mat of labels: CeNDeR's, or the one that `export` writes."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cender.core.errors import CenderError
from cender.io.grid import Grid
from cender.io.labels import cender_mat
from cender.io.labels.common import Labels, require_known_format, traces_frame
from cender.io.mat_variables import read_variables
from cender.io.settings import TableSettings

# `axes` would hide the MATLAB function of that name.
TABLES = {"neurons": "neurons", "regions": "regions", "axes": "head_axes"}
FACTS = ("cender_format", "voxel_size", "shape_tczyx", "rate", "ids", "traces")


def _frame(struct: list[dict[str, Any]]) -> pd.DataFrame:
    (columns,) = struct
    return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()})


def read(files: list[Path], grid: Grid, settings: TableSettings) -> Labels:
    (path,) = files
    found = read_variables(path, [cender_mat.VARIABLE, *TABLES.values(), *FACTS])
    if cender_mat.VARIABLE in found:
        return cender_mat.read_boxes(found[cender_mat.VARIABLE], path, grid, settings.checked_only)
    if not {"cender_format", "neurons"} <= found.keys():
        raise CenderError(
            f"{path} has no {cender_mat.VARIABLE}, as CeNDeR's labels do, and is not from `cender "
            "export`; save other tables as CSV, with writetable."
        )
    require_known_format(found["cender_format"].item(), path)
    rate = found["rate"].item() if "rate" in found else None
    return Labels(
        **{table: _frame(found[name]) for table, name in TABLES.items() if name in found},
        traces=traces_frame(found["traces"], found["ids"]) if "traces" in found else None,
        grid=Grid.stated(found.get("voxel_size"), found.get("shape_tczyx"), rate),
        in_voxels=False,
    )
