"""Finding the label files that a path refers to, and choosing their reader."""

import glob
from collections.abc import Callable
from pathlib import Path

from cender.core.errors import CenderError
from cender.io.grid import Grid
from cender.io.labels import (
    cender_json,
    fdnc,
    fiji,
    images,
    matlab,
    nwb,
    targettrack,
    trackmate,
    zephir,
)
from cender.io.labels.common import ImportedLabels, open_hdf5, read_xml, reading_as
from cender.io.recordings.listing import natural_key
from cender.io.settings import TableSettings

Reader = Callable[[list[Path], Grid, TableSettings], ImportedLabels]

TIFFS, HDF5 = (".tif", ".tiff", ".btf"), (".h5", ".hdf5", ".hdf")
PICKLES = (".data", ".pkl", ".pickle", ".pt")
MANY_FILE_SUFFIXES = (".json", ".npy", ".roi", *TIFFS)
# A folder's neurons are read from the first of these files that it has.
MAIN_FILE_NAMES = (
    "neurons.csv",
    "labels.csv",
    "neurons.nwb",
    "neurons.mat",
    zephir.ANNOTATIONS,
    "coordinates.h5",
)


def _read_xml_labels(files: list[Path], grid: Grid, settings: TableSettings) -> ImportedLabels:
    root = read_xml(files[0], trackmate.KEPT_ATTRIBUTES)
    if root.tag in (trackmate.SESSION, trackmate.TRACKS):
        return trackmate.read(root, files[0], grid)
    if root.tag == fiji.CELL_COUNTER:
        return fiji.read_cell_counter(root, files[0], grid, settings)
    raise CenderError(
        f"{files[0]} holds <{root.tag}>, so it is from neither TrackMate nor Cell Counter; save "
        "the points as CSV."
    )


READERS: dict[str, tuple[Reader, str]] = {
    ".mat": (matlab.read, "a MATLAB file of labels"),
    ".nwb": (nwb.read, "NWB"),
    ".npy": (fdnc.read, "fDNC's point clouds"),
    ".json": (cender_json.read, cender_json.KIND),
    ".xml": (_read_xml_labels, "TrackMate's or Cell Counter's XML"),
    **dict.fromkeys((".zip", ".roi"), (fiji.read_rois, "Fiji's ROIs")),
    **dict.fromkeys(TIFFS, (images.read, "a label image")),
    **dict.fromkeys(HDF5, (targettrack.read, "ZephIR's or Targettrack's annotations")),
}


def list_files(path: Path) -> list[Path]:
    """List the file itself, or the visible files of a folder or glob, in natural order."""
    if path.is_file():
        return [path]
    # Brackets in the name of a folder that exists are no pattern.
    pattern = Path(glob.escape(str(path.parent))) / path.name if path.parent.is_dir() else path
    found = path.iterdir() if path.is_dir() else map(Path, glob.iglob(str(pattern)))  # noqa: PTH207
    return sorted((f for f in found if f.is_file() and not f.name.startswith(".")), key=natural_key)


def select_numbered_json(files: list[Path]) -> list[Path]:
    return [file for file in files if file.suffix.lower() == ".json" and file.stem[-1].isdecimal()]


def find_main_files(path: Path) -> list[Path]:
    """Return the files at `path` that hold the neurons, which may be none."""
    if not path.is_dir():
        return list_files(path)
    if named := [path / name for name in MAIN_FILE_NAMES if (path / name).is_file()]:
        return named[:1]
    files = list_files(path)
    others = [file for file in files if file.suffix.lower() in (".npy", *TIFFS)]
    return select_numbered_json(files) + others or [f for f in files if f.suffix.lower() in PICKLES]


def _is_zephir(path: Path) -> bool:
    if path.suffix.lower() not in HDF5:
        return False
    try:
        with open_hdf5(path) as file:
            return "t_idx" in file
    except OSError:
        return False  # reading it will say why


def find_companions(file: Path) -> list[Path]:
    """Return the other files that are read along with this one."""
    beside = (zephir.METADATA, zephir.WORLDLINES) if _is_zephir(file) else ()
    return [file.with_name(name) for name in beside if file.with_name(name).is_file()]


def is_exported_label_image(file: Path) -> bool:
    try:
        return file.suffix.lower() in TIFFS and images.read_export_info(file) is not None
    except CenderError:
        return False


def read_labels(
    files: list[Path], grid: Grid, settings: TableSettings, timeless: bool = False
) -> ImportedLabels | None:
    """Read another program's labels. Return None for a file that should be read as CSV.

    `timeless` labels need not belong to any volume of a recording.
    """
    suffix = files[0].suffix.lower()
    if suffix in PICKLES:
        raise CenderError(
            f"{files[0]} is a pickle, which could run code and is never opened; give fDNC's .npy "
            "files, or a CSV table."
        )
    if other := [
        f for f in files[1:] if f.suffix.lower() != suffix or suffix not in MANY_FILE_SUFFIXES
    ]:
        raise CenderError(
            f"{files[0]} and {other[0].name} cannot be read as one table; give one file, or a "
            "glob such as 'folder/*.tif' for one .tif, .npy or .json in each volume."
        )
    if suffix not in READERS:
        return None
    reader, kind = READERS[suffix]
    with reading_as(files[0], kind):
        if suffix == ".nwb":
            return nwb.read(files, grid, settings, timeless)
        return (zephir.read if _is_zephir(files[0]) else reader)(files, grid, settings)
