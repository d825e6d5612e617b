"""Micro-Manager's MMStack and NDTiff formats: TIFF files with an index of their planes."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from cender.core.errors import CenderError
from cender.core.types import Array
from cender.io.axes import Image, build_reader
from cender.io.recordings.common import DamagedFile, FileKey, FilePool, choose_image, file_key
from cender.io.recordings.tiff_pages import TiffPages, capture_tiff_errors, open_pages
from cender.io.units import to_rate, to_um

PLANE_TAG = 51123
INDEX_KEYS = ("ChannelIndex", "SliceIndex", "FrameIndex", "PositionIndex")
NDTIFF_AXES = ("time", "z", "channel")
NDTIFF_COLOUR = 2  # the one pixel type that is not grey
MAX_NDTIFF_PAGE_BYTES = 256  # besides the pixels and their metadata

Location = tuple[Any, ...]  # a file's name, then offsets in it
Planes = dict[tuple[int, ...], Location]  # by t, z and channel


def _read_summary(pages: TiffPages) -> dict[str, Any]:
    with capture_tiff_errors():
        header = tifffile.read_micromanager_metadata(pages.file.filehandle, {"Summary"})
    return header.get("Summary", {})


def _strip_part_number(name: str) -> str:
    """Remove the _1, _2, ... that is added to the name when a new file begins, every 4 GB."""
    return re.sub(r"_[0-9]+(?=(\.ome)?\.tif$)", "", name)


def _build_image(
    pages: TiffPages,
    planes: Planes,
    planned: list[int],
    plane: Callable[[Location], Array],
    read_metadata: Callable[[Location], dict[str, Any]],
) -> Image:
    """`planned` is how many volumes, slices and channels the acquisition was to have."""
    path, shape, dtype, summary = pages.path, pages.first.shape, pages.dtype, _read_summary(pages)
    first, last = min(planes), max(planes)
    sizes = np.maximum(np.max(list(planes), axis=0) + 1, planned).tolist()

    def read_numbered(number: int) -> Array:
        t, z, channel = map(int, np.unravel_index(number, sizes))
        if (t, z, channel) not in planes:
            fix = f"copy all its files, or give reading.volumes={t} if it was stopped there"
            raise DamagedFile(path, f"volume {t} lacks slice {z} of channel {channel}", fix)
        return plane(planes[t, z, channel])

    def verify() -> None:
        ends = {place[0]: place for place in sorted(planes.values())}
        for place in ends.values():
            plane(place)
        if len(planes) < np.prod(sizes):
            read_numbered(next(n for n, key in enumerate(np.ndindex(*sizes)) if key not in planes))

    rate, stated = None, {}
    with suppress(CenderError, KeyError, TypeError, ValueError):  # a plane's metadata is optional
        stated = read_metadata(planes[first])
        later = read_metadata(planes[last[0], *first[1:]])
        elapsed = float(later["ElapsedTime-ms"]) - float(stated["ElapsedTime-ms"])
        rate = to_rate(elapsed / max(last[0] - first[0], 1), "ms")
    pixel = to_um(summary.get("PixelSize_um") or stated.get("PixelSizeUm"), "um")
    kept = {axis: size for axis, size in zip("TZC", sizes, strict=True) if size > 1}
    return Image(
        str(path),
        (*kept.values(), *shape),
        dtype,
        build_reader(list(kept.values()), shape, dtype, lambda number, i: read_numbered(number)[i]),
        "".join(kept) + pages.first.axes,
        (pixel, pixel, to_um(summary.get("z-step_um"), "um")),
        "Micro-Manager metadata",
        rate=rate,
        verify=verify,
    )


def is_mmstack(pages: TiffPages) -> bool:
    """Unlike tifffile's test, this holds for a file that a crash left without its index too."""
    return pages.first.is_micromanager and "Frames" in _read_summary(pages)


def _read_index_map(path: Path) -> Iterator[list[int]]:
    """Yield the channel, slice, frame, position and offset of each page."""
    with open_pages(path) as pages, capture_tiff_errors():
        header = tifffile.read_micromanager_metadata(pages.file.filehandle, {"IndexMap"})
        if len(header.get("IndexMap", ())):
            yield from (row for row in header["IndexMap"].tolist() if row[-1])
            return
        for offset in pages.chain.offsets:  # a crash leaves no map, but each page names its place
            with suppress(DamagedFile, KeyError, TypeError, ValueError):
                stated = pages.page_at(offset).tags.valueof(PLANE_TAG)
                yield [*(int(stated[key]) for key in INDEX_KEYS), offset]


@lru_cache(maxsize=2)
def _index_mmstack(files: tuple[FileKey, ...]) -> dict[int, Planes]:
    positions: dict[int, Planes] = defaultdict(dict)
    for path, *_ in files:
        with suppress(DamagedFile):  # its planes are then reported as missing
            for channel, z, t, position, offset in _read_index_map(path):
                positions[position][t, z, channel] = path.name, offset
    return positions


def load_mmstack(path: Path, pool: FilePool[TiffPages], dataset: str | None) -> Image:
    prefix, marker, _ = path.name.partition("_MMStack")
    siblings = [
        file
        for file in sorted(path.parent.iterdir())
        if file.name.startswith(prefix + marker) and file.suffix == path.suffix
    ]
    positions = _index_mmstack(tuple(map(file_key, siblings if marker else [path])))
    names = {key: {place[0] for place in planes.values()} for key, planes in positions.items()}
    listed = sorted(position for position in positions if path.name in names[position])
    if not listed:
        raise DamagedFile(path, "it lists no plane")
    position = listed[choose_image(path, [str(p) for p in listed], dataset, "stage positions")]
    pages = pool[path]
    shape, dtype, summary = pages.first.shape, pages.dtype, _read_summary(pages)
    image = _build_image(
        pages,
        positions[position],
        [int(summary.get(key, 1)) for key in ("Frames", "Slices", "Channels")],
        lambda place: pool[path.with_name(place[0])].read_page(place[1], shape, dtype),
        lambda place: pool[path.with_name(place[0])].page_at(place[1]).tags[PLANE_TAG].value,
    )
    unreadable = {file.name for file in siblings}.difference(*names.values())
    stem = _strip_part_number(path.name)
    lost = {name for name in unreadable if _strip_part_number(name) == stem}
    files = tuple(map(path.with_name, sorted(names[position] | lost)))
    return replace(image, format="Micro-Manager MMStack", files=files)


def _renumber(values: list[Any]) -> list[int]:
    """Renumber from 0. Numbers may start anywhere, and names count in order of appearance."""
    if all(isinstance(value, int) for value in values):
        return (np.array(values) - min(values)).tolist()
    numbers = {name: number for number, name in enumerate(dict.fromkeys(values))}
    return [numbers[value] for value in values]


@lru_cache(maxsize=2)
def _index_ndtiff(index: FileKey) -> tuple[dict[str, Planes], Location]:
    """Return the planes for each value of any further axes, and the plane written last."""
    with capture_tiff_errors():
        entries = list(tifffile.read_ndtiff_index(index[0]))
    if len({entry[3:7] for entry in entries}) != 1 or entries[0][5] == NDTIFF_COLOUR:
        cause = "it does not list grey planes of one size"
        raise DamagedFile(index[0], cause, "export them as a TIFF")
    keys = zip(*(_renumber([e[0].get(a, 0) for e in entries]) for a in NDTIFF_AXES), strict=True)
    positions: dict[str, Planes] = defaultdict(dict)
    for key, (axes, file, start, *_, notes, length, _) in zip(keys, entries, strict=True):
        others = "_".join(str(axes[axis]) for axis in sorted(axes) if axis not in NDTIFF_AXES)
        positions[others][key] = place = file, start, notes, length
    return positions, place


def load_ndtiff(index: Path, pool: FilePool[TiffPages], dataset: str | None) -> Image:
    positions, last = _index_ndtiff(file_key(index))
    names = list(positions)
    chosen = choose_image(index.parent, names, dataset, "positions or other series")
    planes = positions[names[chosen]]
    files = tuple(map(index.with_name, dict.fromkeys(place[0] for place in planes.values())))
    pages = pool[next(filter(Path.is_file, files), files[0])]
    shape, dtype = pages.first.shape, pages.dtype

    def read(file: str, start: int, length: int) -> bytes:
        handle = pool[index.with_name(file)].file.filehandle
        handle.seek(start)
        return handle.read(length)

    # A crash can leave one plane unlisted and zeros after it, but no more.
    stride, unlisted = pages.first.nbytes + last[3] + MAX_NDTIFF_PAGE_BYTES, b""
    with suppress(CenderError):
        unlisted = read(last[0], last[2] + last[3] + stride, stride)
    if any(unlisted):
        raise DamagedFile(index, f"{last[0]} holds planes that it does not list")
    listed = {place[0] for series in positions.values() for place in series.values()}
    for file in index.parent.iterdir():
        if _strip_part_number(file.name) == _strip_part_number(last[0]) and file.name not in listed:
            raise DamagedFile(index, f"it does not list {file.name}")
    image = _build_image(
        pages,
        planes,
        [1, 1, 1],
        lambda place: pool[index.with_name(place[0])].read_raw(place[1], shape, dtype),
        lambda place: json.loads(read(place[0], *place[2:])),
    )
    return replace(
        image, name=str(index.parent), format="Micro-Manager NDTiff", files=(*files, index)
    )
