"""TIFF recordings of every flavour, read a volume at a time, and hyperstacks written."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tifffile

from cender.core.errors import CenderError
from cender.core.progress import progress
from cender.core.types import Array, Recording
from cender.io.axes import Image
from cender.io.recordings.common import DamagedFile, FilePool, reporting_damage, unread_format_error
from cender.io.recordings.listing import NDTIFF_FILES, TIFF_SIGNATURES
from cender.io.recordings.ome_tiff import load_ome_tiff
from cender.io.recordings.tiff_pages import TiffPages, capture_tiff_errors, open_pages
from cender.io.recordings.tiff_stacks import load_stack
from cender.io.recordings.vendors.micromanager import is_mmstack, load_mmstack, load_ndtiff

MAX_CLASSIC_TIFF_BYTES = 2**32 - 2**26


def _load_image(path: Path, pool: FilePool[TiffPages], dataset: str | None) -> Image:
    pages = pool[path]
    if pages.file.is_ndtiff and (index := path.with_name(NDTIFF_FILES[0])).is_file():
        return load_ndtiff(index, pool, dataset)
    if is_mmstack(pages):
        return load_mmstack(path, pool, dataset)
    if pages.errors:
        raise DamagedFile(path, pages.errors[0])
    return load_ome_tiff(path, pool, dataset) if pages.file.is_ome else load_stack(pages)


@contextmanager
def open_tiff(path: Path, dataset: str | None = None) -> Iterator[Image]:
    """`dataset` chooses among the images or stage positions of a file that has several."""
    if not path.is_file():
        problem = "is a folder" if path.is_dir() else "does not exist"
        raise CenderError(f"{path} {problem}; give the path of a TIFF recording.")
    with path.open("rb") as file:
        start = file.read(4)
    if not any(known.startswith(start) for known in TIFF_SIGNATURES):
        raise unread_format_error(path)
    with FilePool(open_pages) as pool:
        with reporting_damage(path), capture_tiff_errors():
            image = _load_image(path, pool, dataset)
        yield image


def write_hyperstack(path: Path, recording: Recording, rate: float) -> None:
    """Write a 16-bit ImageJ hyperstack without holding more than one volume in memory."""
    volumes, channels, slices, rows, columns = recording.shape

    def planes() -> Iterator[Array]:
        for t in progress(range(volumes), "Writing the recording"):
            volume = np.stack([recording.read(t, channel) for channel in range(channels)], axis=1)
            yield from volume.reshape(-1, rows, columns)

    voxel = recording.voxel_size
    tifffile.imwrite(
        path,
        planes(),
        shape=(volumes, slices, channels, rows, columns),
        dtype=np.uint16,
        imagej=True,
        bigtiff=False,
        truncate=2 * math.prod(recording.shape) > MAX_CLASSIC_TIFF_BYTES,
        resolution=(1 / voxel.x, 1 / voxel.y),
        metadata={"axes": "TZCYX", "unit": "um", "spacing": voxel.z, "finterval": 1 / rate},
    )
