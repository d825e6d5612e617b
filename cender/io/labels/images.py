"""Label images: TIFFs in which each nucleus has its own value, read a volume at a time."""

import json
import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from cender.core.errors import CenderError
from cender.core.progress import progress
from cender.core.types import UNKNOWN, Array
from cender.io.axes import AXIS_ORDER, Image, as_recording, full_shape
from cender.io.grid import Grid
from cender.io.labels.common import ImportedLabels, check_format, parse_file_numbers, reading_as
from cender.io.labels.masks import masks_to_tables
from cender.io.settings import TableSettings
from cender.io.tiff import open_tiff

INFO_KEY = "cender_labels"  # starts a line of ImageJ's Info, which Fiji keeps when it saves
ANY_VOXEL = (1.0, 1.0, 1.0)

log = logging.getLogger(__name__)


def read_export_info(path: Path) -> dict[str, Any] | None:
    """Return the metadata that `export` stored in this file, or None if it is not an export."""
    with reading_as(path, "a TIFF"), path.open("rb") as handle, tifffile.TiffFile(handle) as file:
        info = str((file.imagej_metadata or {}).get("Info", ""))
        line = re.search(rf"^{INFO_KEY} = (.*)$", info, re.MULTILINE)
        return json.loads(line[1]) if line else None


def _choose_axes(image: Image, grid: Grid, given: str | None) -> str:
    """Take the axes from the user, or else the file, or else the recording whose shape it has."""
    fitting = ""
    if grid.shape and image.shape[-3:] == grid.shape[2:] and len(image.shape) <= 4:
        fitting = "TZYX"[-len(image.shape) :]
    for axes in [given.upper()] if given else [image.axes or "", fitting]:
        valid = len({*axes}) == len(axes) == len(image.shape) and {*"YX"} <= {*axes}
        if valid and {*axes} <= {*AXIS_ORDER} and full_shape(image, axes)[1] == 1:
            return axes
    raise CenderError(
        f"{image.name} is not a text file, nor a label image with one channel and known axes (its "
        f"shape is {image.shape}); name a label image's axes, as in table.axes=TZYX, or find a "
        "recording's neurons with `cender detect`."
    )


def _find_start_times(files: list[Path], per_file: int, grid: Grid, first: int | None) -> list[int]:
    """Return the t of each file's first volume. People often segment only a few volumes."""
    numbers, count = parse_file_numbers(files), per_file * len(files)
    if first is not None and numbers and per_file == 1:
        return [number - first for number in numbers]
    has_all = grid.shape is not None and grid.shape[0] == count
    in_a_row = not numbers or (np.ptp(numbers) < len(files) and min(numbers) <= 1)
    if not has_all and not in_a_row and per_file == 1 and (len(files) > 1 or grid.shape):
        raise CenderError(
            f"The numbers in the names of {files[0]} and its like may be volumes; give "
            "table.first_index=0 or 1 to say where they start."
        )
    if grid.shape and count < grid.shape[0]:
        log.warning("%s is taken to start at the first of %d volumes.", files[0], grid.shape[0])
    return list(range(0, count, per_file))


def _choose_id_mapping(path: Path, meaning: str) -> Callable[[Array], Array] | None:
    if meaning == "auto" and (info := read_export_info(path)):
        check_format(info["format"], path)
        return lambda values: np.where(values < info["unidentified_from"], values - 1, UNKNOWN)
    if meaning == "auto":
        log.warning(
            "The values in %s are not taken as ids. If each is the same neuron in every volume, "
            "add table.label_values=id; table.label_values=objects silences this.",
            path,
        )
    offset = {"id": 0, "id_plus_1": 1}.get(meaning)
    return None if offset is None else lambda values: values - offset


def read(files: list[Path], grid: Grid, settings: TableSettings) -> ImportedLabels:
    with open_tiff(files[0]) as first:
        axes = _choose_axes(first, grid, settings.axes)
    per_file, _, *zyx = full_shape(first, axes)
    if len(files) > 1 and axes == "YX" and not settings.axes:
        raise CenderError(
            f"{files[0]} is a single plane; save each volume as one stack, or give table.axes=YX "
            "if the recording has one slice."
        )
    grid.require_shape(tuple(zyx), files[0])
    times = _find_start_times(files, per_file, grid, settings.first_index)
    x, y, z = first.voxel_size
    shape = (max(times) + per_file, 1, *zyx)
    stated = Grid.from_values((x, y, z or float(zyx[0] == 1)), shape, first.rate)

    def masks() -> Iterator[tuple[int, Array]]:
        with progress(None, "Reading labels", total=per_file * len(files)) as bar:
            for file, start in zip(files, times, strict=True):
                with open_tiff(file) as image:
                    if image.shape != first.shape:
                        raise CenderError(
                            f"{file} has the shape {image.shape}, but {files[0].name} has "
                            f"{first.shape}; keep only one recording's label images together."
                        )
                    volumes = as_recording(replace(image, axes=axes), None, ANY_VOXEL)
                    for t in range(per_file):
                        yield start + t, volumes.read(t, 0)
                        bar.update()

    voxel = (grid | stated).require_voxel(files[0])
    name = files[0] if len(files) == 1 else files[0].parent
    to_ids = _choose_id_mapping(files[0], settings.label_values)
    return ImportedLabels(*masks_to_tables(masks(), voxel, to_ids, str(name)), grid=stated)
