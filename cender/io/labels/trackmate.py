"""TrackMate's XML: a saved session, or the file of its action "Export tracks to XML"."""

import logging
import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd

from cender.core.errors import CenderError
from cender.core.types import UNKNOWN, Array
from cender.io.grid import Grid
from cender.io.labels.common import ImportedLabels, build_points
from cender.io.tables import XYZ
from cender.io.units import HEADING_UNITS, MICROMETRES_PER

SESSION, TRACKS = "TrackMate", "Tracks"
POSITION = [f"POSITION_{axis}" for axis in "XYZ"]
# A spot has dozens of other measurements, and a recording has half a million spots.
KEPT_ATTRIBUTES = {
    "Spot": ["ID", "name", "FRAME", "VISIBILITY", *POSITION],
    "Edge": ["SPOT_SOURCE_ID", "SPOT_TARGET_ID"],
}
DEFAULT_NAME = re.compile(r"(ID|Track_)?\d*")

log = logging.getLogger(__name__)


def _read_name(element: Element) -> str:
    name = element.get("name", "").strip()
    return "" if DEFAULT_NAME.fullmatch(name) else name


def _read_tracks(model: Element) -> dict[str, tuple[int, str]]:
    """Return the id and name of each spot's track, if that passed the user's filters."""
    filtered = model.find("FilteredTracks")
    passed = None if filtered is None else {track.get("TRACK_ID") for track in filtered}
    return {
        spot: (int(track.attrib["TRACK_ID"]), _read_name(track))
        for track in model.iterfind("AllTracks/Track")
        if passed is None or track.get("TRACK_ID") in passed
        for edge in track.iterfind("Edge")
        for spot in edge.attrib.values()
    }


def _read_spots(model: Element) -> pd.DataFrame:
    tracks, rows = _read_tracks(model), []
    for spot in model.iterfind("AllSpots/SpotsInFrame/Spot"):
        if float(spot.get("VISIBILITY", 1)):
            id, name = tracks.get(spot.attrib["ID"], (UNKNOWN, ""))
            t, *position = (float(spot.attrib[key]) for key in ("FRAME", *POSITION))
            rows.append((t, id, *position, name or _read_name(spot)))
    return pd.DataFrame(rows, columns=["t", "id", *XYZ, "name"])


def _read_particles(root: Element) -> pd.DataFrame:
    rows = [
        (id, *(float(spot.attrib[key]) for key in "txyz"), "")
        for id, particle in enumerate(root.iterfind("particle"))
        for spot in particle
    ]
    return pd.DataFrame(rows, columns=["id", "t", *XYZ, "name"])


def _compute_scale(unit: str, image: Element | None, grid: Grid, path: Path) -> tuple[Array, Grid]:
    """Return the µm in one of the file's units along x, y and z, and the file's own voxel size."""
    known = HEADING_UNITS.get(unit.strip().lower())
    um = MICROMETRES_PER.get(known or "")
    if image is None or not int(image.get("width", 0)):
        if known is None:
            raise CenderError(f"{path} has positions in {unit!r}; calibrate the image in µm.")
        return np.full(3, um) if um else grid.require_voxel(path), Grid()
    grid.require_shape(tuple(int(image.attrib[k]) for k in ("nslices", "height", "width")), path)
    steps = np.array([image.attrib[k] for k in ("pixelwidth", "pixelheight", "voxeldepth")], float)
    stated = Grid.from_values(steps * um if um else None)
    voxel = (grid | stated).require_voxel(path)
    if um and not np.allclose(voxel, steps * um, rtol=0.01):
        sizes = (steps * um).round(6).tolist(), voxel.tolist()
        log.warning("%s was made with voxels of %s µm, and is rescaled to %s.", path, *sizes)
    return voxel / steps, stated


def read(root: Element, path: Path, grid: Grid) -> ImportedLabels:
    if root.tag == TRACKS:
        spots, unit = _read_particles(root), root.get("spaceUnits", "")
    else:
        (model,) = root.findall("Model")
        spots, unit = _read_spots(model), model.get("spatialunits", "")
    if spots.empty:
        raise CenderError(f"{path} has no visible spots; detect some in TrackMate, and save again.")
    scale, stated = _compute_scale(unit, root.find("Settings/ImageData"), grid, path)
    if (split := spots.duplicated(["t", "id"], keep=False) & (spots["id"] != UNKNOWN)).any():
        log.warning("%d spots in %s share a track in one volume, and lose it.", split.sum(), path)
        spots.loc[split, ["id", "name"]] = UNKNOWN, ""
    points = build_points(spots["t"], spots["id"], spots[XYZ].to_numpy() * scale)
    points = points.assign(name=spots["name"]) if (spots["name"] != "").any() else points
    return ImportedLabels(points.sort_values("t", kind="stable"), grid=stated)
