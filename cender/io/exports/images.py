"""A label image: an ImageJ hyperstack in which a neuron's voxels hold its id + 1."""

import json
import logging
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile

from cender.core.errors import CenderError
from cender.core.limits import MAX_NEURONS_PER_VOLUME, MAX_VOXELS_PER_VOLUME
from cender.core.progress import progress
from cender.core.types import UNKNOWN, Array, Points
from cender.core.version import __version__
from cender.io.exports.common import ExportData
from cender.io.grid import edges_to_pixels
from cender.io.labels.common import EXPORT_FORMAT
from cender.io.labels.images import INFO_KEY
from cender.io.settings import ExportSettings
from cender.io.tables import XYZ
from cender.io.tiff import MAX_CLASSIC_TIFF_BYTES

FILE = "labels.tif"
PAGE_BYTES = 256  # of tags, beside each plane's pixels
MAX_EXACT_INTEGER = 2**24  # in float32, which is ImageJ's only type above 16 bits

log = logging.getLogger(__name__)


def plan_files(data: ExportData) -> tuple[str, ...]:
    data.require_in_image("labels")
    if (data.ids >= MAX_EXACT_INTEGER - MAX_NEURONS_PER_VOLUME - 1).any():
        raise CenderError(f"ImageJ cannot hold the id {data.ids[-1]}; use smaller ids.")
    return (FILE,)


def _fit_shape(data: ExportData, voxel: Array, margin: float) -> tuple[int, ...]:
    farthest = data.tables.neurons[XYZ].max().to_numpy() + margin
    shape = tuple(int(length) for length in (farthest // voxel).clip(0)[::-1] + 2)
    if math.prod(shape) > MAX_VOXELS_PER_VOLUME:
        raise CenderError(f"These neurons would need volumes of {shape} voxels; are they in µm?")
    log.warning(
        "The recording's shape is not known, so %s is just large enough for the neurons; "
        "recording= would make it fit.",
        FILE,
    )
    return shape


def _rasterize(points: Points, zyx: tuple[int, ...], voxel: Array) -> tuple[Array, Array]:
    """Return the flat index and neuron of each voxel in an ellipse. The nearest centre wins."""
    if not (regions := points.regions):
        return np.empty(0, int), np.empty(0, int)
    pixels = edges_to_pixels(regions.boxes, voxel)
    middle, radii = (pixels[:, :2] + pixels[:, 2:] - 1) / 2, (pixels[:, 2:] - pixels[:, :2]) / 2
    first, after = (corner.clip(0, zyx[:0:-1]) for corner in (pixels[:, :2], pixels[:, 2:]))
    widths, areas = (after - first)[:, 0], (after - first).prod(axis=1)
    box = np.repeat(np.arange(len(regions)), areas)
    row, column = np.divmod(np.arange(len(box)) - (np.cumsum(areas) - areas)[box], widths[box])
    xy, z = first[box] + np.column_stack([column, row]), np.rint(regions.z / voxel[2])[box]
    inside = ((((xy - middle[box]) / radii[box]) ** 2).sum(axis=1) <= 1) & (z >= 0) & (z < zyx[0])
    xyz, neuron = np.column_stack([xy, z])[inside], regions.neuron[box[inside]]
    order = np.argsort(((xyz * voxel - points.positions[neuron]) ** 2).sum(axis=1), kind="stable")
    flat = np.ravel_multi_index(tuple(xyz[order].astype(np.int64).T[::-1]), zyx)
    flat, nearest = np.unique(flat, return_index=True)
    return flat, neuron[order][nearest]


def write(data: ExportData, folder: Path, settings: ExportSettings) -> None:
    grid, neurons = data.grid, data.tables.neurons
    voxel = grid.require_voxel("format=labels")
    zyx = grid.shape[2:] if grid.shape else _fit_shape(data, voxel, settings.mask_radius)
    first_free = int(data.ids.max(initial=-1)) + 2
    top = first_free - 1 + int((neurons["id"] == UNKNOWN).groupby(neurons["t"]).sum().max())
    dtype, hidden = np.dtype(np.uint16 if top < 2**16 else np.float32), 0

    def planes() -> Iterator[Array]:
        nonlocal hidden
        for t in progress(range(data.volumes), "Writing the label image"):
            points, volume = data.with_boxes(t), np.zeros(zyx, dtype)
            unknown = points.ids == UNKNOWN
            values = np.where(unknown, first_free - 1 + np.cumsum(unknown), points.ids + 1)
            flat, neuron = _rasterize(points, zyx, voxel)
            volume.flat[flat] = values[neuron]
            hidden += len(points) - len(np.unique(neuron))
            yield from volume

    note = {"format": EXPORT_FORMAT, "cender_version": __version__, "unidentified_from": first_free}
    info = (
        f"A value is a neuron's id + 1, and the same in every volume. Values from {first_free} are "
        f"neurons without an id, and hold for one volume only.\n{INFO_KEY} = {json.dumps(note)}\n"
    )
    metadata = {"axes": "TZYX", "unit": "um", "spacing": float(voxel[2]), "Info": info}
    metadata |= {"min": 0, "max": top} | ({"finterval": 1 / grid.rate} if grid.rate else {})
    size = data.volumes * zyx[0] * (zyx[1] * zyx[2] * dtype.itemsize + PAGE_BYTES)
    tifffile.imwrite(
        folder / FILE,
        planes(),
        shape=(data.volumes, *zyx),
        dtype=dtype,
        imagej=True,
        bigtiff=False,
        truncate=size > MAX_CLASSIC_TIFF_BYTES,  # as ImageJ does: only the first plane is listed
        resolution=(1 / voxel[0], 1 / voxel[1]),
        metadata=metadata,
    )
    if hidden:
        log.warning(
            "%d neuron(s) lie outside the image or under another, and are not drawn.", hidden
        )
