"""Micro-Manager's MMStack and NDTiff formats: TIFF files with an index of their planes."""

import itertools
import json
import logging
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from cender.core.errors import CenderError
from cender.core.types import Array
from cender.io.axes import Image, build_reader
from cender.io.recordings.common import DamagedFile, FileKey, FilePool, choose_image, file_key
from cender.io.recordings.metadata import clean_names, with_lazy_times
from cender.io.recordings.tiff_pages import TiffPages, capture_tiff_errors, open_pages
from cender.io.units import to_seconds, to_um

PLANE_TAG = 51123
INDEX_KEYS = ("ChannelIndex", "SliceIndex", "FrameIndex", "PositionIndex")
NDTIFF_AXES = ("time", "z", "channel")
NDTIFF_COLOUR = 2  # the one pixel type that is not grey
MAX_NDTIFF_PAGE_BYTES = 256  # besides the pixels and their metadata
FULL_FILE_BYTES = 2**32 - 2**24  # an MMStack file with less room left may go on in another
COMMENTS_OFFSET_AT = 28

log = logging.getLogger(__name__)

Location = tuple[Any, ...]  # a file's name, then offsets in it
Planes = dict[tuple[int, ...], Location]  # by t, z and channel


def _read_summary(pages: TiffPages) -> dict[str, Any]:
    with capture_tiff_errors():
        header = tifffile.read_micromanager_metadata(pages.file.filehandle, {"Summary"})
    return header.get("Summary", {})


def _strip_part_number(name: str) -> str:
    """Remove the _1, _2, ... that is added to the name when a new file begins, every 4 GB."""
    return re.sub(r"_[0-9]+(?=(\.ome)?\.tif$)", "", name)


def _count_whole_volumes(planes: Planes, each: int) -> int | None:
    """Count the volumes before a stop. None if planes are missing other than at the end."""
    counts = Counter(t for t, *_ in planes)
    last = max(counts)
    if len(planes) - counts[last] < last * each:
        return None
    return last + (counts[last] == each)


@lru_cache(maxsize=256)  # a recording is opened many times in a run
def _warn_of_stop(file: FileKey, whole: int, planned: int) -> None:
    count = f"{whole} of the {planned} planned" if planned > whole else f"its first {whole}"
    log.warning(
        "%s was stopped early: %s volumes are whole, and only those are read.", file[0], count
    )


@dataclass(frozen=True)
class Acquisition:
    """One position's planes, and how to read them."""

    open_pages: Callable[[], TiffPages]  # of any of its files
    planes: Planes
    read_plane: Callable[[Location], Array]
    read_notes: Callable[[Location], dict[str, Any]]
    ended: Callable[[int], bool]  # whether its files show that nothing followed so many volumes

    def notes(self, *key: int) -> dict[str, Any]:
        """Return a plane's metadata, which is optional."""
        with suppress(CenderError, KeyError, TypeError, ValueError):
            return dict(self.read_notes(self.planes[key]))
        return {}

    def require_ends(self) -> None:
        """Read the last plane of each file."""
        for place in {place[0]: place for place in sorted(self.planes.values())}.values():
            self.read_plane(place)


def _count_volumes(acquisition: Acquisition, sizes: list[int], planned: int) -> int:
    """Return the whole volumes if the acquisition was stopped. Damage keeps the full length."""
    planes = acquisition.planes
    whole = _count_whole_volumes(planes, sizes[1] * sizes[2])
    if whole is None or whole >= max(sizes[0], planned) or not acquisition.ended(whole):
        return sizes[0]
    try:
        acquisition.require_ends()
    except CenderError:
        return sizes[0]
    if whole:
        first = acquisition.open_pages().path.with_name(planes[min(planes)][0])
        _warn_of_stop(file_key(first), whole, planned)
    return whole


def _read_channel_names(acquisition: Acquisition, listed: Any, channels: int) -> tuple[str, ...]:
    if isinstance(listed, list) and (names := clean_names(listed, channels)):
        return names
    t, z, _ = min(acquisition.planes)
    names = clean_names(
        [acquisition.notes(t, z, c).get("Channel") for c in range(channels)], channels
    )
    return names if len(set(names)) == channels else ()


def _build_image(acquisition: Acquisition, least: list[int], names: list[str]) -> Image:
    """`least` is how many volumes, slices and channels it must have, unless it was stopped."""
    pages, planes = acquisition.open_pages(), acquisition.planes
    path, shape, dtype, summary = pages.path, pages.first.shape, pages.dtype, _read_summary(pages)
    first, page_axes = min(planes), pages.first.axes
    sizes = np.maximum(np.max(list(planes), axis=0) + 1, least).tolist()
    planned = summary.get("Frames")
    volumes = _count_volumes(acquisition, sizes, planned if isinstance(planned, int) else 0)
    sizes[0] = max(volumes, 1)  # it may be a run of planes, which reading.slices cuts

    def read_numbered(number: int) -> Array:
        t, z, channel = map(int, np.unravel_index(number, sizes))
        if (t, z, channel) not in planes and not volumes:
            raise CenderError(
                f"{path} was stopped within its first volume; if that is a run of many, give "
                "reading.slices= and reading.volumes=."
            )
        if (t, z, channel) not in planes:
            fix = f"copy all its files, or give reading.volumes={t} to read those before it"
            raise DamagedFile(path, f"volume {t} lacks slice {z} of channel {channel}", fix)
        return acquisition.read_plane(planes[t, z, channel])

    def verify() -> None:
        acquisition.require_ends()
        for number, key in enumerate(itertools.product(*map(range, sizes))):
            if key not in planes:
                read_numbered(number)

    def read_time(t: int) -> float:
        return to_seconds(acquisition.notes(t, *first[1:]).get("ElapsedTime-ms"), "ms")

    pixel = to_um(summary.get("PixelSize_um") or acquisition.notes(*first).get("PixelSizeUm"), "um")
    kept = {axis: size for axis, size in zip("TZC", sizes, strict=True) if size > 1}
    image = Image(
        str(path),
        (*kept.values(), *shape),
        dtype,
        build_reader(list(kept.values()), shape, dtype, lambda number, i: read_numbered(number)[i]),
        "".join(kept) + page_axes,
        (pixel, pixel, to_um(summary.get("z-step_um"), "um")),
        "Micro-Manager metadata",
        verify=verify,
        channel_names=_read_channel_names(acquisition, names or summary.get("ChNames"), sizes[2]),
    )
    return with_lazy_times(image, sizes[0], read_time)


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


def _is_last_file(pages: TiffPages, place: Location, mid_volume: bool) -> bool:
    """Whether the acquisition ended in this file, whose last plane is at `place`."""
    handle = pages.file.filehandle
    if place[1] + 2 * pages.first.nbytes > FULL_FILE_BYTES:
        return False
    handle.seek(COMMENTS_OFFSET_AT)
    if comments := int.from_bytes(
        handle.read(4), "little" if pages.file.byteorder == "<" else "big"
    ):
        return comments < handle.size  # they are written last, on closing
    if not pages.chain.broken_at:
        return not mid_volume  # its pages were ended without closing it, as when another follows
    handle.seek(pages.chain.broken_at)
    return handle.read(2) == bytes(2)  # a crash leaves the zeros that were reserved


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
    unreadable = {file.name for file in siblings}.difference(*names.values())
    stem = _strip_part_number(path.name)
    lost = {name for name in unreadable if _strip_part_number(name) == stem}
    files = tuple(map(path.with_name, sorted(names[position] | lost)))
    planes = positions[position]

    def ended(volumes: int) -> bool:
        place = max(planes.values(), key=lambda place: (len(place[0]), place))
        last = pool[path.with_name(place[0])]
        return not lost and _is_last_file(last, place, max(planes)[0] >= volumes)

    acquisition = Acquisition(
        lambda: pool[path],
        planes,
        lambda place: pool[path.with_name(place[0])].read_page(place[1], shape, dtype),
        lambda place: pool[path.with_name(place[0])].page_at(place[1]).tags[PLANE_TAG].value,
        ended,
    )
    planned = [int(summary.get(key, 1)) for key in ("Frames", "Slices", "Channels")]
    image = _build_image(acquisition, planned, [])
    return replace(image, format="Micro-Manager MMStack", files=files)


def _renumber(values: list[Any]) -> list[int]:
    """Renumber from 0. Numbers may start anywhere, and names count in order of appearance."""
    if all(isinstance(value, int) for value in values):
        return (np.array(values) - min(values)).tolist()
    numbers = {name: number for number, name in enumerate(dict.fromkeys(values))}
    return [numbers[value] for value in values]


@lru_cache(maxsize=2)
def _index_ndtiff(index: FileKey) -> tuple[dict[str, Planes], Location, list[str]]:
    """Return the planes for each value of further axes, the last plane, and the channels' names."""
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
    channels = dict.fromkeys(entry[0].get("channel") for entry in entries)
    return positions, place, [name for name in channels if isinstance(name, str)]


def load_ndtiff(index: Path, pool: FilePool[TiffPages], dataset: str | None) -> Image:
    positions, last, channels = _index_ndtiff(file_key(index))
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
    acquisition = Acquisition(
        lambda: pool[pages.path],
        planes,
        lambda place: pool[index.with_name(place[0])].read_raw(place[1], shape, dtype),
        lambda place: json.loads(read(place[0], *place[2:])),
        lambda _: True,  # the index lists all that was written
    )
    image = _build_image(acquisition, [1, 1, 1], channels)
    return replace(
        image, name=str(index.parent), format="Micro-Manager NDTiff", files=(*files, index)
    )
