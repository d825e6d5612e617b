"""NDTiff, as Micro-Manager and Pycro-Manager write it: TIFF files and NDTiff.index."""

import json
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from cender.core.errors import CenderError
from cender.io.axes import Image
from cender.io.recordings.damage import Damage
from cender.io.recordings.micromanager import Place, Planes, first_name, indexed_image
from cender.io.recordings.parts import Pool, Stamp, chosen, stamp
from cender.io.recordings.tiff_pages import Pages, logged_faults

NDTIFF_AXES = ("time", "z", "channel")
NDTIFF_COLOUR = 2  # the one pixel type that is not grey
NDTIFF_PAGE_BYTES = 256  # at most, besides the pixels and their notes


def _counted(values: list[Any]) -> list[int]:
    """From 0: numbers may start anywhere, and names count in the order of their appearance."""
    if all(isinstance(value, int) for value in values):
        return (np.array(values) - min(values)).tolist()
    numbers = {name: number for number, name in enumerate(dict.fromkeys(values))}
    return [numbers[value] for value in values]


@lru_cache(maxsize=2)
def _ndtiff_positions(index: Stamp) -> tuple[dict[str, Planes], Place]:
    """The planes for each value of any further axes, and the plane that was written last."""
    with logged_faults():
        entries = list(tifffile.read_ndtiff_index(index[0]))
    if len({entry[3:7] for entry in entries}) != 1 or entries[0][5] == NDTIFF_COLOUR:
        raise Damage(index[0], "it does not list grey planes of one size", "export them as a TIFF")
    keys = zip(*(_counted([e[0].get(a, 0) for e in entries]) for a in NDTIFF_AXES), strict=True)
    positions: dict[str, Planes] = defaultdict(dict)
    for key, (axes, file, start, *_, notes, length, _) in zip(keys, entries, strict=True):
        others = "_".join(str(axes[axis]) for axis in sorted(axes) if axis not in NDTIFF_AXES)
        positions[others][key] = place = file, start, notes, length
    return positions, place


def ndtiff_image(index: Path, pool: Pool[Pages], dataset: str | None) -> Image:
    positions, last = _ndtiff_positions(stamp(index))
    names = list(positions)
    planes = positions[names[chosen(index.parent, names, dataset, "positions or other series")]]
    files = tuple(map(index.with_name, dict.fromkeys(place[0] for place in planes.values())))
    pages = pool[next(filter(Path.is_file, files), files[0])]
    shape, dtype = pages.first.shape, pages.dtype

    def read(file: str, start: int, length: int) -> bytes:
        handle = pool[index.with_name(file)].file.filehandle
        handle.seek(start)
        return handle.read(length)

    # A crash can leave one plane unlisted and zeros after it, but no more.
    stride, unlisted = pages.first.nbytes + last[3] + NDTIFF_PAGE_BYTES, b""
    with suppress(CenderError):
        unlisted = read(last[0], last[2] + last[3] + stride, stride)
    if any(unlisted):
        raise Damage(index, f"{last[0]} holds planes that it does not list")
    listed = {place[0] for series in positions.values() for place in series.values()}
    for file in index.parent.iterdir():
        if first_name(file.name) == first_name(last[0]) and file.name not in listed:
            raise Damage(index, f"it does not list {file.name}")
    image = indexed_image(
        pages,
        planes,
        [1, 1, 1],
        lambda place: pool[index.with_name(place[0])].raw(place[1], shape, dtype),
        lambda place: json.loads(read(place[0], *place[2:])),
    )
    return replace(
        image, name=str(index.parent), format="Micro-Manager NDTiff", files=(*files, index)
    )
