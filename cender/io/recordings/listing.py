"""Listing the image files in a folder or glob, in natural order."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py
import scipy.io

from cender.core.locks import hdf5_locking
from cender.io.manifests import MEAN_IMAGE, MEAN_NEURONS, MODEL, RESULTS

CENDER_VARIABLES = ("img", "image")  # how the name of CeNDeR's stack begins
ANNOTATIONS = ("pointdat", "mask")  # Targettrack's, which have three dimensions too
ORIGINAL_SUFFIXES = (".czi", ".lif", ".ims", ".nrrd", ".nhdr")  # often kept beside their exports
IMAGE_SUFFIXES = (
    ".tif",
    ".tiff",
    ".btf",
    ".tf2",
    ".tf8",
    ".lsm",
    ".stk",
    ".nd2",
    *ORIGINAL_SUFFIXES,
)
UNREAD_SUFFIXES = (  # of microscopes' formats that Bio-Formats converts
    *(".oir", ".oib", ".oif", ".vsi", ".xlef", ".xlif", ".lei", ".zvi", ".dcimg", ".cxd", ".sld"),
    *(".sldy", ".mvd2", ".nd", ".dv", ".r3d", ".mrc", ".ics", ".klb", ".nii", ".nii.gz", ".sif"),
)
CONTAINER_SUFFIXES = (".h5", ".hdf5", ".hdf", ".mat", ".nwb")  # which may hold labels instead
ZARR_FILES = ("zarr.json", ".zgroup", ".zarray")
NDTIFF_FILES = ("NDTiff.index", "Full resolution/NDTiff.index")
ZEPHIR_DATA, ZEPHIR_METADATA = "data.h5", "metadata.json"
TABLE_FILES = (RESULTS, MODEL, "neurons.csv", "labels.csv", "regions.csv")
TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
NUMBER = re.compile(r"([0-9]+)")
WILDCARD = re.compile(r"[*?[]")


def is_image(name: str, node: Any) -> bool:
    return (
        isinstance(node, h5py.Dataset)
        and node.ndim >= 3
        and node.dtype.kind in "uif"
        and name.rsplit("/", 1)[-1] not in ANNOTATIONS
    )


def _is_stack(name: str, dimensions: int) -> bool:
    return name.lower().startswith(CENDER_VARIABLES) or dimensions >= 3


def has_images(path: Path) -> bool:
    """Whether an HDF5 or MATLAB file has images. True if unreadable, so its reader reports why."""
    try:
        if not h5py.is_hdf5(path):
            return any(_is_stack(name, len(shape)) for name, shape, _ in scipy.io.whosmat(path))
        with h5py.File(path, locking=hdf5_locking(path)) as file:
            if path.suffix.lower() == ".mat":
                return any(_is_stack(name, getattr(file[name], "ndim", 0)) for name in file)
            group = file["acquisition"] if "nwb_version" in file.attrs else file
            return bool(group.visititems(lambda name, node: is_image(name, node) or None))
    except Exception:
        return True


def find_file(folder: Path, names: Iterable[str]) -> Path | None:
    """Return the first of these files that the folder has."""
    return next((folder / name for name in names if (folder / name).is_file()), None)


def is_store(path: Path) -> bool:
    """Whether this folder is one recording in Zarr's, NDTiff's or ZephIR's format."""
    zephir = (path / ZEPHIR_DATA).is_file() and (path / ZEPHIR_METADATA).is_file()
    return zephir or find_file(path, (*ZARR_FILES, *NDTIFF_FILES)) is not None


def split_name(name: str) -> list[str]:
    """Split a name, without its suffix, into text and numbers in turn. Both ends are text."""
    stem, dot, suffix = name.lower().rpartition(".")
    known = dot + suffix in IMAGE_SUFFIXES + CONTAINER_SUFFIXES
    return NUMBER.split(stem if known else name.lower())


def strip_common_folder(names: Sequence[str]) -> list[str]:
    shared = os.path.commonprefix(list(names)).rfind(os.sep) + 1  # noqa: RUF071
    return [name[shared:] for name in names]


def natural_key(path: str | Path) -> list[str | int]:
    return [int(piece) if i % 2 else piece for i, piece in enumerate(split_name(str(path)))]


@lru_cache(maxsize=4)  # workers list a folder again for every chunk, and this is the slow part
def _sort_naturally(names: tuple[str, ...]) -> list[str]:
    return sorted(sorted(names), key=natural_key)


def _expand_glob(pattern: Path) -> list[str]:
    """Expand a glob. Existing folders are taken literally, as are brackets if that finds files."""
    root = next(parent for parent in pattern.parents if parent.is_dir())
    rest = str(pattern.relative_to(root))
    for attempt in dict.fromkeys([rest.replace("[", "[[]"), rest]):
        if found := glob.glob(attempt, root_dir=root, recursive=True):  # noqa: PTH207
            return [f"{root}{os.sep}{name}" for name in found]
    return []


def _without_side_files(files: list[str]) -> list[str]:
    """Drop HDF5 and MATLAB files without images. Of files named alike, only two are opened."""
    alike = defaultdict(list)
    for file in files:
        if file.lower().endswith(CONTAINER_SUFFIXES):
            alike[NUMBER.sub("0", file)].append(file)
    side = {
        file
        for group in alike.values()
        if len(group) < len(files) and not any(has_images(Path(group[i])) for i in (0, -1))
        for file in group
    }
    return [file for file in files if file not in side]


def _is_mean_of_results(file: str) -> bool:
    folder, _, name = file.rpartition(os.sep)
    return name == MEAN_IMAGE and Path(folder, MEAN_NEURONS).is_file()


def _list_entries(source: Path) -> tuple[list[str], list[str]]:
    """Return the visible image files, and the visible folders, in a folder or glob."""
    if source.is_dir():
        with os.scandir(source) as entries:
            found = [entry.path for entry in entries]
    else:
        found = _expand_glob(source) if WILDCARD.search(str(source)) else []
    files, folders, suffixes = [], [], IMAGE_SUFFIXES + CONTAINER_SUFFIXES
    for name in found:
        if name.rpartition(os.sep)[2].startswith((".", "~$")) or _is_mean_of_results(name):
            continue
        if name.lower().endswith(suffixes):
            files.append(name)
        elif Path(name).is_dir():
            folders.append(name)
    return files, folders


def list_members(source: Path, depth: int = 2) -> list[str]:
    """List the recordings' files or folders in a folder or glob; any other path lists itself.

    They are strings, since making 100,000 Paths is slow.
    """
    if source.is_file() or is_store(source):
        return [str(source)]
    files, folders = _list_entries(source)
    kept = _without_side_files(files)
    if kept:  # an export of the results may be a recording too
        folders = [name for name in folders if not find_file(Path(name), [RESULTS])]
    stores = [name for name in folders if is_store(Path(name))]
    kept += stores
    kept = [name for name in kept if not name.lower().endswith(ORIGINAL_SUFFIXES)] or kept
    if depth and kept == stores:
        plain = sorted(set(folders).difference(stores))
        kept += [name for name in plain if _folder_is_recording(Path(name), depth - 1)]
    return list(_sort_naturally(tuple(kept)))


def list_skipped_folders(source: Path) -> list[str]:
    """Return the folders of images that are not among the members."""
    if source.is_file() or is_store(source):
        return []
    folders = _list_entries(source)[1]
    left = sorted(set(folders).difference(list_members(source) if folders else ()))
    left = [name for name in left if not find_file(Path(name), [RESULTS])]
    return [name for name in left if _folder_is_recording(Path(name), 1)]


def list_skipped_files(source: Path) -> list[str]:
    """Return the files that are passed over since others, which may be their exports, are there."""
    if source.is_file() or is_store(source):
        return []
    found = [name for name in _list_entries(source)[0] if name.lower().endswith(ORIGINAL_SUFFIXES)]
    return sorted(set(found).difference(list_members(source) if found else ()))


def find_unread_file(source: Path) -> Path | None:
    """Return a file of a microscope's format that has no reader, at this path, folder or glob."""
    if source.is_file():
        found = [str(source)]
    else:
        found = [*map(str, source.iterdir())] if source.is_dir() else _expand_glob(source)
    return min((Path(n) for n in found if n.lower().endswith(UNREAD_SUFFIXES)), default=None)


def _folder_is_recording(folder: Path, depth: int) -> bool:
    """A folder of tables may have the recording that they belong to, or an export, beside them."""
    found = list_members(folder, depth)
    if find_file(folder, TABLE_FILES) and not is_store(folder):
        return sum(name.lower().endswith(IMAGE_SUFFIXES) for name in found) > 1
    return len(found) > 1 or any(is_recording_path(Path(name)) for name in found[:1])


def is_recording_path(source: Path) -> bool:
    suffix = source.suffix.lower()
    if source.is_dir():
        return is_store(source) or _folder_is_recording(source, 2)
    if source.is_file():
        if suffix in CONTAINER_SUFFIXES:
            return has_images(source)
        if find_unread_file(source):  # so that the advice is about images, not about tables
            return True
        with source.open("rb") as file:
            return suffix in IMAGE_SUFFIXES or file.read(4) in TIFF_SIGNATURES
    if found := list_members(source):
        return any(is_recording_path(Path(found[i])) for i in (0, -1))
    return suffix in (*IMAGE_SUFFIXES, ".zarr")
