"""ZephIR's annotations, whose coordinates are fractions of the image."""

import logging
from pathlib import Path

import h5py
import numpy as np
import pandas as pd

from cender.core.errors import CenderError
from cender.io.grid import Grid
from cender.io.labels.common import ImportedLabels, build_points, check_format, open_hdf5, read_json
from cender.io.settings import TableSettings

ANNOTATIONS, WORLDLINES, METADATA = "annotations.h5", "worldlines.h5", "metadata.json"
BY_ZEPHIR, BY_CENDER = "ZEIR", "CNDR"
NO_NAME = "null"

log = logging.getLogger(__name__)


def _read_strings(dataset: h5py.Dataset) -> pd.Series:
    values = dataset[()]
    if values.dtype.kind in "ui":  # MATLAB writes text as rows of characters
        values = np.array([row.astype("u1").tobytes() for row in values])
    return pd.Series(values.ravel(), dtype=object).str.decode("utf-8", "replace").str.strip()


def _read_grid(path: Path) -> Grid:
    if not path.is_file():
        return Grid()
    metadata = read_json(path)
    check_format(metadata.get("cender_format", 0), path)
    shape = [metadata[f"shape_{axis}"] for axis in "tczyx"]
    return Grid.from_values(metadata.get("voxel_size_um"), shape)


def _read_names(path: Path) -> dict[int, str]:
    if not path.is_file():
        return {}
    with open_hdf5(path) as file:
        names = zip(file["id"][()].ravel().tolist(), _read_strings(file["name"]), strict=True)
        return {id: name for id, name in names if name not in (NO_NAME, "", str(id))}


def _filter_manual(frame: pd.DataFrame, path: Path, only: bool) -> pd.DataFrame:
    if only:
        return frame[~frame["provenance"].isin([BY_ZEPHIR, BY_CENDER])]
    if tracked := int((frame["provenance"] == BY_ZEPHIR).sum()):
        log.warning(
            "%d of the %d points in %s are ZephIR's own output; table.checked_only=true would "
            "keep only those that a person placed.",
            tracked,
            len(frame),
            path,
        )
    return frame


def read(files: list[Path], grid: Grid, settings: TableSettings) -> ImportedLabels:
    path, stated = files[0], _read_grid(files[0].with_name(METADATA))
    shape = (stated | grid).shape
    if shape is None:
        raise CenderError(f"{path} needs ZephIR's {METADATA} beside it, for the image's shape.")
    grid.require_shape(shape[2:], path)
    with open_hdf5(path) as file:
        t, ids, *xyz = (file[key][()].ravel() for key in ("t_idx", "worldline_id", *"xyz"))
        provenance = _read_strings(file["provenance"]) if "provenance" in file else ""
    fractions = np.column_stack(xyz).astype(float)
    if len(fractions) and np.nanmedian(fractions, axis=0).max() > 1:
        raise CenderError(f"{path} has coordinates above 1; ZephIR's are fractions of the image.")
    positions = (fractions * shape[:1:-1] - 0.5) * (grid | stated).require_voxel(path)
    frame = build_points(t, ids, positions).assign(provenance=provenance)
    frame = _filter_manual(frame, path, settings.checked_only)
    if (earlier := frame.duplicated(["t", "id"], keep="last")).any():
        log.warning("%s repeats %d point(s); as in ZephIR, the last counts.", path, earlier.sum())
    if names := _read_names(path.with_name(WORLDLINES)):
        frame = frame.assign(name=frame["id"].map(names).fillna(""))
    return ImportedLabels(frame[~earlier], grid=stated)
