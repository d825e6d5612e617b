"""Marks made in Fiji: the ROI Manager's .zip and .roi files, and Cell Counter's XML."""

import logging
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from cender.core.errors import CenderError, import_extra
from cender.core.types import UNKNOWN, Array
from cender.io.grid import Grid
from cender.io.labels.common import ImportedLabels, build_points
from cender.io.settings import TableSettings
from cender.io.tables import XYZ

CELL_COUNTER = "CellCounter_Marker_File"
HYPERSTACK_AXES = "TZCYX"
AREAS = ("RECT", "OVAL", "POLYGON", "FREEHAND", "TRACED")
MAX_ROI_BYTES = 2**24
MAX_NUCLEUS_WIDTH = 15.0  # µm; a wider area outlines something else, such as the head
DEFAULT_ROI_NAME = re.compile(r"\d+(-\d+)+")  # plane-y-x, or y-x in a single plane
DEFAULT_TYPE_NAME = re.compile(r"Type \d+")

log = logging.getLogger(__name__)


class Mark(NamedTuple):
    """A point, or an area's centre, in pixels. Fiji counts from 1, and 0 means not stated."""

    name: str
    x: float
    y: float
    plane: int  # among all planes of the stack
    z: int = 0
    t: int = 0
    radius: float = 0  # of an area


def _locate_planes(planes: Array, grid: Grid, given: str | None, path: Path) -> tuple[Array, Array]:
    """Return t and z of planes, which Fiji numbers from 1 through channels, slices and frames."""
    axes = (given or HYPERSTACK_AXES).upper()
    if not re.fullmatch("[TZC]+YX", axes) or len({*axes}) < len(axes):
        raise CenderError(f"table.axes={given} does not fit a stack in Fiji; write it like TZCYX.")
    if grid.shape is None and axes != "ZYX":
        raise CenderError(
            f"{path} numbers the planes of a stack whose shape is not known; give its recording, "
            "or table.axes=ZYX if it was one volume in one channel."
        )
    lengths = dict(zip("TCZ", grid.shape or (1, 1, planes.max()), strict=False))
    shape = [lengths[axis] for axis in axes[:-2]]
    if (outside := (planes < 1) | (planes > np.prod(shape))).any():
        raise CenderError(
            f"{path} has a mark in plane {planes[outside][0]}, but {axes} has planes 1 to "
            f"{np.prod(shape)}; give the recording that was marked, or its table.axes=."
        )
    found = dict(zip(axes, np.unravel_index(planes - 1, shape), strict=False))
    # People mark one channel, so marks in several suggest a stack that had only one.
    if not given and np.ptp(found["C"]):
        raise CenderError(
            f"The marks in {path} would lie in several channels; give table.axes=TZYX if the "
            "stack in Fiji had one channel, or table.axes=TZCYX if it had all."
        )
    return found.get("T", 0 * planes), found.get("Z", 0 * planes)


def _iter_rois(files: list[Path]) -> Iterator[tuple[str, bytes]]:
    """Yield each ROI's file name without its suffix, and its content."""
    for path in files:
        if path.suffix.lower() == ".roi":
            yield path.stem, path.read_bytes()
            continue
        with zipfile.ZipFile(path) as archive:
            for entry in archive.namelist():
                if Path(entry).suffix.lower() == ".roi" and not Path(entry).name.startswith("."):
                    with archive.open(entry) as file:
                        yield Path(entry).stem, file.read(MAX_ROI_BYTES)


def _to_marks(roi: Any, label: str, voxel: Array) -> list[Mark]:
    """Return the ROI's points or centre, or nothing if it does not mark nuclei."""
    is_default = DEFAULT_ROI_NAME.fullmatch(label)
    name, numbers = "" if is_default else label, label.split("-")
    plane = roi.position or (int(numbers[0]) if is_default and len(numbers) > 2 else 0)
    if roi.roitype.name == "POINT":
        points, planes = roi.coordinates().tolist(), roi.counter_positions
        planes = np.zeros(len(points), int) if planes is None else planes
        # A multi-point ROI has one position, but each of its points may lie in another plane.
        z, t = (0, 0) if len({*planes}) > 1 else (roi.z_position, roi.t_position)
        return [
            Mark(name, x, y, int(own) or plane, z, t)
            for (x, y), own in zip(points, planes, strict=True)
        ]
    if roi.roitype.name not in AREAS or roi.subtype.name in ("TEXT", "IMAGE"):
        return []
    box = roi.left, roi.top, roi.right - roi.left, roi.bottom - roi.top
    left, top, width, height = (
        (roi.xd, roi.yd, roi.widthd, roi.heightd) if roi.subpixelrect else box
    )
    if max(width * voxel[0], height * voxel[1]) > MAX_NUCLEUS_WIDTH:
        return []
    # An area counts from the first pixel's corner, and a point from its centre.
    x, y = left + width / 2 - 0.5, top + height / 2 - 0.5
    return [Mark(name, x, y, plane, roi.z_position, roi.t_position, (width + height) / 4)]


def _read_marks(files: list[Path], voxel: Array) -> pd.DataFrame:
    roifile = import_extra("roifile", "roi", "Reading Fiji's ROIs")
    rois = [(roifile.ImagejRoi.frombytes(data), stem) for stem, data in _iter_rois(files)]
    found = [_to_marks(roi, roi.name.strip() or stem, voxel) for roi, stem in rois]
    if not any(found):
        raise CenderError(
            f"{files[0]} has no points, nor areas of a nucleus's size; give a file that Fiji's "
            "ROI Manager saved with those."
        )
    if skipped := found.count([]):
        log.warning(
            "%d ROI(s) in %s are lines, text or too large, and are left out.", skipped, files[0]
        )
    marks = pd.DataFrame([mark for marks in found for mark in marks])
    # Fiji makes a repeated name unique as AVAL-1, AVAL-2 and so on.
    stems = marks["name"].str.replace(r"-\d+$", "", regex=True)
    return marks.assign(name=stems.where(stems.isin(marks["name"]), marks["name"]))


def _join_outlines(marks: pd.DataFrame) -> pd.DataFrame:
    """Make one mark of a nucleus that was outlined in several successive slices."""
    nucleus = np.arange(len(marks))
    for _, group in marks[marks["radius"] > 0].groupby(["t", "name"]):
        x, y, z, radius = group[[*XYZ, "radius"]].to_numpy().T
        near = np.hypot(x - x[:, None], y - y[:, None]) < np.minimum(radius, radius[:, None])
        _, parts = connected_components(near & (abs(z - z[:, None]) == 1))
        nucleus[group.index] = group.index[np.unique(parts, return_index=True)[1]][parts]
    how = {"t": "first", "name": "first"} | dict.fromkeys(XYZ, "mean")
    return marks.groupby(nucleus).agg(how).reset_index(drop=True)


def _identify_by_name(marks: pd.DataFrame, path: Path) -> tuple[pd.Series, pd.Series]:
    """Return ids and cell names. A number is an id, and other names get the next ids in turn."""
    names = marks["name"]
    if shared := sorted({*names[marks.duplicated(["t", "name"])]} - {""}):
        log.warning("%s has several marks %r in one volume, so that is no name.", path, shared[0])
    names = names.mask(names.isin(shared), "")
    ids = {name: int(name) for name in names.unique() if name.isdecimal()}
    words = sorted({*names} - {*ids, ""})
    ids |= {word: id for id, word in enumerate(words, max(ids.values(), default=-1) + 1)}
    return names.map(ids).fillna(UNKNOWN), names.where(names.isin(words), "")


def _build_table(marks: pd.DataFrame, ids: Any, names: pd.Series, voxel: Array) -> pd.DataFrame:
    points = build_points(marks["t"], ids, marks[XYZ].to_numpy(float) * voxel)
    points = points.assign(name=names) if (names != "").any() else points
    return points.sort_values("t", kind="stable")


def read_rois(files: list[Path], grid: Grid, settings: TableSettings) -> ImportedLabels:
    path, voxel = files[0], grid.require_voxel(files[0])
    marks = _read_marks(files, voxel)
    by_plane = (marks["z"] == 0) & (marks["plane"] > 0)
    nowhere = (marks["z"] == 0) & ~by_plane
    if nowhere.any() and not (grid.shape and grid.shape[2] == 1):
        raise CenderError(
            f"{nowhere.sum()} ROI(s) in {path} belong to no slice; add each to Fiji's ROI Manager "
            "while the stack shows its slice, not a projection."
        )
    marks[["z", "t"]] = (marks[["z", "t"]] - 1).clip(lower=0)
    if by_plane.any():
        located = _locate_planes(marks["plane"][by_plane].to_numpy(), grid, settings.axes, path)
        marks.loc[by_plane, ["t", "z"]] = np.column_stack(located)
    if grid.shape and marks["z"].max() >= grid.shape[2]:
        raise CenderError(
            f"{path} has an ROI in slice {marks['z'].max() + 1}, but the recording has "
            f"{grid.shape[2]} slices; give the recording that it was made for."
        )
    marks = _join_outlines(marks)
    points = _build_table(marks, *_identify_by_name(marks, path), voxel)
    return ImportedLabels(points, counts_planes=bool(by_plane.any()))


def read_cell_counter(
    root: Element, path: Path, grid: Grid, settings: TableSettings
) -> ImportedLabels:
    rows = [
        (
            int(group.findtext("Type", "")),
            group.findtext("Name", "").strip(),
            *(float(marker.findtext(f"Marker{axis}", "")) for axis in "XYZ"),
        )
        for group in root.iterfind("Marker_Data/Marker_Type")
        for marker in group.iterfind("Marker")
    ]
    if not rows:
        raise CenderError(f"{path} has no markers; place some in Cell Counter, and save again.")
    marks = pd.DataFrame(rows, columns=["type", "name", "x", "y", "plane"])
    planes = marks["plane"].to_numpy(np.int64)
    marks["t"], marks["z"] = _locate_planes(planes, grid, settings.axes, path)
    # A type is usually a class of cells, but some people give each neuron its own.
    is_class = marks["type"].isin(marks["type"][marks.duplicated(["t", "type"])])
    names = marks["name"].mask(is_class | marks["name"].str.fullmatch(DEFAULT_TYPE_NAME), "")
    ids = UNKNOWN if is_class.any() else marks["type"]
    points = _build_table(marks, ids, names, grid.require_voxel(path))
    return ImportedLabels(points.assign(type=marks["type"]), counts_planes=True)
