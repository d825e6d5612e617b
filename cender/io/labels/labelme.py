"""CeNDeR's head corrections: LabelMe's 000.json, 001.json, ..., with five points for the axes."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cender.core.errors import CenderError
from cender.core.types import Array
from cender.io.grid import Grid
from cender.io.labels.common import parse_times, read_json, reading_as
from cender.io.tables import AXES, DECIMALS

POINTS = ("mass_of_center", "anterior_y", "posterior_y", "ventral_x", "dorsal_x")
KIND = "LabelMe's head corrections"


def _find_point(shapes: list[dict[str, Any]], label: str, path: Path) -> Array:
    found = [shape["points"] for shape in shapes if shape["label"].strip().lower() == label]
    points = np.array([point for points in found for point in points], float)
    if not np.isfinite(points).all():
        raise CenderError(f"In {path}, {label} is at no real place; set it again in LabelMe.")
    if points.shape != (1, 2):
        raise CenderError(
            f"{path} needs exactly one point labelled {label}, and has {len(points)}; correct it "
            "in LabelMe."
        )
    return points[0]


def _read_axes(path: Path, grid: Grid) -> Array:
    """Return the origin, then the anterior and ventral unit vectors."""
    content = read_json(path)
    if grid.shape and content.get("imageHeight") and content.get("imageWidth"):
        drawn_on = (grid.shape[2], int(content["imageHeight"]), int(content["imageWidth"]))
        grid.require_shape(drawn_on, path)
    pixels = np.array([_find_point(content["shapes"], label, path) for label in POINTS])
    origin, front, back, belly, dorsal = pixels * grid.require_voxel(path)[:2]
    anterior = front - back
    across = np.array([-anterior[1], anterior[0]])
    # Clicks are never quite square, so the second pair only says which side is ventral.
    side = np.sign(across @ (belly - dorsal))
    if not side:
        raise CenderError(f"The points in {path} span no two axes; move them apart in LabelMe.")
    return np.r_[origin, np.r_[anterior, side * across] / np.linalg.norm(anterior)]


def read_head_axes(files: list[Path], grid: Grid) -> pd.DataFrame:
    """Return a row of axes for each file."""
    rows = []
    for path in files:
        with reading_as(path, KIND):
            rows.append(_read_axes(path, grid))
    return pd.DataFrame(rows, columns=AXES).round(DECIMALS) + 0.0


def read_heads(files: list[Path], grid: Grid) -> pd.DataFrame:
    """Return the axes table, with t taken from the files' names."""
    return read_head_axes(files, grid).assign(t=parse_times(files, 0, KIND))[["t", *AXES]]
