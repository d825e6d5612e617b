"""Opening one file, or a folder such as a Zarr store, with the reader that its content needs."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import h5py

from cender.io.axes import Image
from cender.io.recordings.common import DamagedFile, FilePool, reporting_damage
from cender.io.recordings.hdf5 import load_hdf5, open_hdf5
from cender.io.recordings.listing import (
    NDTIFF_FILES,
    ORIGINAL_SUFFIXES,
    TIFF_SIGNATURES,
    ZARR_FILES,
    ZEPHIR_DATA,
    find_file,
)
from cender.io.recordings.nrrd import NRRD_SIGNATURE, load_nrrd
from cender.io.recordings.nwb import load_nwb
from cender.io.recordings.ome_zarr import load_zarr
from cender.io.recordings.tiff_pages import open_pages
from cender.io.recordings.vendors.imaris import is_imaris, load_imaris
from cender.io.recordings.vendors.leica import is_lif, load_lif
from cender.io.recordings.vendors.matlab import load_v7, load_v73
from cender.io.recordings.vendors.micromanager import load_ndtiff
from cender.io.recordings.vendors.nikon import load_nd2
from cender.io.recordings.vendors.zeiss import CZI_SIGNATURE, load_czi
from cender.io.tiff import open_tiff

ND2_SIGNATURES = (b"\xda\xce\xbe\x0a", b"\0\0\0\x0cjP")  # today's, and the old one in JPEG 2000


def _load_from_hdf5(path: Path, dataset: str | None, matlab: bool, stack: ExitStack) -> Image:
    file, cut = open_hdf5(path, stack)
    reader = load_v73 if matlab else load_nwb if "nwb_version" in file.attrs else load_hdf5
    # A full path names one padded data set, which is then read as plain HDF5.
    if is_imaris(file) and "/" not in (dataset or "").strip("/"):
        reader = load_imaris

    def verify() -> None:
        if cut:
            raise DamagedFile(path, "it is shorter than its header says")

    return replace(reader(path, file, dataset), verify=verify)


def _load_image(path: Path, dataset: str | None, stack: ExitStack) -> Image:
    if path.is_file() and path.name in (*ZARR_FILES, ".zattrs", NDTIFF_FILES[0]):
        path = path.parent
    if find_file(path, ZARR_FILES):
        return load_zarr(path, dataset)
    if index := find_file(path, NDTIFF_FILES):
        return load_ndtiff(index, stack.enter_context(FilePool(open_pages)), dataset)
    path = path / ZEPHIR_DATA if path.is_dir() else path
    with path.open("rb") as file:
        start = file.read(16)
    if start.startswith(ND2_SIGNATURES):
        return load_nd2(path, dataset, stack)
    if start.startswith(CZI_SIGNATURE):
        return load_czi(path, dataset, stack)
    if is_lif(start):
        return load_lif(path, dataset, stack)
    if start.startswith(NRRD_SIGNATURE):
        return load_nrrd(path)
    if start.startswith(b"MATLAB 5"):
        return load_v7(path, dataset)
    matlab = start.startswith(b"MATLAB")
    if matlab or h5py.is_hdf5(path):
        return _load_from_hdf5(path, dataset, matlab or path.suffix.lower() == ".mat", stack)
    if path.suffix.lower() in (".nd2", *ORIGINAL_SUFFIXES) and not start.startswith(
        TIFF_SIGNATURES
    ):
        raise DamagedFile(path, f"it does not begin as a {path.suffix} file does")
    return stack.enter_context(open_tiff(path, dataset))


@contextmanager
def open_image(path: Path, dataset: str | None) -> Iterator[Image]:
    with ExitStack() as stack:
        with reporting_damage(path):
            image = _load_image(path, dataset, stack)
        yield image
