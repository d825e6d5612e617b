"""One file, or one folder that a format defines, opened by what it holds rather than its name."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import h5py

from cender.io.axes import Image
from cender.io.recordings.damage import Damage, damage_reported
from cender.io.recordings.hdf5 import open_hdf5
from cender.io.recordings.hdf5_layouts import hdf5_image
from cender.io.recordings.listing import NDTIFF_MARKS, ZARR_MARKS, ZEPHIR_DATA, marked
from cender.io.recordings.matlab import v7_image, v73_image
from cender.io.recordings.ndtiff import ndtiff_image
from cender.io.recordings.nikon import open_nd2
from cender.io.recordings.nwb import nwb_image
from cender.io.recordings.ome_zarr import zarr_image
from cender.io.recordings.parts import Pool
from cender.io.recordings.tiff_pages import open_pages
from cender.io.tiff import open_tiff

ND2_STARTS = (b"\xda\xce\xbe\x0a", b"\0\0\0\x0cjP")  # today's, and the old one in JPEG 2000


def _in_hdf5(path: Path, dataset: str | None, matlab: bool, stack: ExitStack) -> Image:
    file, cut = stack.enter_context(open_hdf5(path))
    reader = v73_image if matlab else nwb_image if "nwb_version" in file.attrs else hdf5_image

    def verify() -> None:
        if cut:
            raise Damage(path, "it is shorter than its header says")

    return replace(reader(path, file, dataset), verify=verify)


def _opened(path: Path, dataset: str | None, stack: ExitStack) -> Image:
    if path.is_file() and path.name in (*ZARR_MARKS, ".zattrs", NDTIFF_MARKS[0]):
        path = path.parent
    if marked(path, ZARR_MARKS):
        return zarr_image(path, dataset)
    if index := marked(path, NDTIFF_MARKS):
        return ndtiff_image(index, stack.enter_context(Pool(open_pages)), dataset)
    path = path / ZEPHIR_DATA if path.is_dir() else path
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(ND2_STARTS):
        return stack.enter_context(open_nd2(path, dataset))
    if start.startswith(b"MATLAB 5"):
        return v7_image(path, dataset)
    matlab = start.startswith(b"MATLAB")
    if matlab or h5py.is_hdf5(path):
        return _in_hdf5(path, dataset, matlab or path.suffix.lower() == ".mat", stack)
    return stack.enter_context(open_tiff(path, dataset))


@contextmanager
def open_stored(path: Path, dataset: str | None) -> Iterator[Image]:
    with ExitStack() as stack:
        with damage_reported(path):
            image = _opened(path, dataset, stack)
        yield image
