"""Building one image from many: parts in time, or a file for each volume, slice or channel."""

import math
import re
from bisect import bisect_right
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import accumulate, compress
from pathlib import Path

import numpy as np

from cender.core.errors import CenderError
from cender.core.types import Array
from cender.io.axes import FROM_USER, Image, Index, StatedVoxelSize, build_reader
from cender.io.recordings.common import FilePool
from cender.io.recordings.file_names import ANY_NAMES_HINT, FileCounter, choose_counters
from cender.io.recordings.listing import strip_common_folder
from cender.io.recordings.metadata import clean_names, join_times, with_lazy_times
from cender.io.settings import ReadingSettings


def _common_voxel_size(parts: Sequence[Image]) -> StatedVoxelSize:
    """Return the parts' voxel size, with None along an axis where they disagree."""
    stated = [{part.voxel_size[axis] for part in parts} - {None} for axis in range(3)]
    x, y, z = (sizes.pop() if len(sizes) == 1 else None for sizes in stated)
    return x, y, z


def _common_channel_names(parts: Sequence[Image]) -> tuple[str, ...]:
    """Return the parts' channel names, or none where they disagree."""
    named = [part for part in parts if part.channel_names]
    for part in named:
        names, first = part.channel_names, named[0].channel_names
        if names != first and sorted(names) == sorted(first):
            raise CenderError(
                f"{part.name} has the channels {', '.join(names)}, but {named[0].name} has "
                f"{', '.join(first)}; save them in one order, or give them as separate recordings."
            )
    return named[0].channel_names if len({part.channel_names for part in named}) == 1 else ()


def _is_like(image: Image, other: Image) -> bool:
    kinds = [(i.shape, i.axes, i.dtype.newbyteorder("=")) for i in (image, other)]
    return kinds[0] == kinds[1]


def _describe(image: Image) -> str:
    return f"{image.axes or 'of the shape'} {image.shape} {image.dtype.name}"


def join_images(
    parts: Sequence[Image], open_part: Callable[[int], Image], axis: int | None, letter: str
) -> Image:
    """Concatenate along `axis`, or stack along a new first axis, `letter`, if that is None.

    `axis` counts in the parts with most dimensions. TIFF leaves out an axis of length 1.
    """
    typical, at = max(parts, key=lambda part: len(part.shape)), axis or 0
    has_axis = [axis is not None and len(part.shape) == len(typical.shape) for part in parts]

    def without_axis(part: Image) -> Image:
        axes = part.axes and part.axes[:at] + part.axes[at + 1 :]
        return replace(part, shape=part.shape[:at] + part.shape[at + 1 :], axes=axes)

    rest = typical if axis is None else without_axis(typical)
    for part, has in zip(parts, has_axis, strict=True):
        if not _is_like(without_axis(part) if has else part, rest):
            raise CenderError(
                f"{part.name} is {_describe(part)} but {typical.name} is {_describe(typical)}; "
                "give only files of one recording, or reading.volumes= if their lengths differ."
            )
    lengths = [part.shape[at] if has else 1 for part, has in zip(parts, has_axis, strict=True)]
    starts = [0, *accumulate(lengths)]

    def read(index: Index) -> Array:
        def layer(position: int, others: Index) -> Array:
            number = bisect_right(starts, position) - 1
            offset = [position - starts[number]] * has_axis[number]
            return open_part(number).read((*others[:at], *offset, *others[at:]))

        layers = build_reader([starts[-1]], rest.shape, typical.dtype, layer)
        values = layers((index[at], *index[:at], *index[at + 1 :]))
        if isinstance(index[at], slice):
            return np.moveaxis(values, 0, sum(isinstance(i, slice) for i in index[:at]))
        return values

    def verify() -> None:
        for number in range(len(parts)):
            open_part(number).verify()

    def read_times() -> Array | None:
        # A part that was opened long ago may have been closed.
        times = (open_part(number).read_times() for number in range(len(parts)))
        if letter == "C":
            return next((own for own in times if own is not None), None)
        return join_times(list(times), lengths)

    return replace(
        typical,
        shape=(*rest.shape[:at], starts[-1], *rest.shape[at:]),
        read=read,
        axes=typical.axes and (letter + typical.axes if axis is None else typical.axes),
        voxel_size=_common_voxel_size(parts),
        files=tuple(dict.fromkeys(file for part in parts for file in part.files)),
        verify=verify,
        rate=typical.rate or next((part.rate for part in parts if part.rate), None),
        channel_names=() if letter == "C" else _common_channel_names(parts),
        read_times=read_times,
    )


@lru_cache(maxsize=4)
def _to_paths(names: tuple[str, ...]) -> tuple[Path, ...]:
    return tuple(map(Path, names))


def _axes_within_file(given: str | None, counters: list[FileCounter], ndim: int) -> str | None:
    """Return the user's axes for one file. axes=TZYX does not swap names such as z07_t003."""
    named = {counter.letter for counter in counters}
    if given and (len(named) > 1 or named == {"C"}) and named <= set(given):
        given = "".join(axis for axis in given if axis not in named)
    return given if given and len(given) == ndim else None


def _axes_across_files(counters: list[FileCounter], inner: dict[str, int]) -> str:
    """Return the counters' axes. One unnamed counter over whole volumes is taken as time."""
    letters = "".join(counter.letter for counter in counters).replace("P", "Q")
    return "T" if letters == "Q" and inner.get("Z", 1) > 1 and inner.get("T", 1) == 1 else letters


def _name_channel_files(paths: Sequence[str], pool: FilePool[Image]) -> tuple[str, ...]:
    """Name each channel as its file does, or else by the words in which the paths differ."""
    with suppress(CenderError):
        names = [name for path in paths for name in pool[Path(path)].channel_names]
        if len(set(names)) == len(names) == len(paths):
            return tuple(names)
    words = [re.findall(r"[^\W_]+", path) for path in strip_common_folder(paths)]
    shared = set(words[0]).intersection(*words)
    return clean_names([" ".join(w for w in own if w not in shared) for own in words], len(paths))


def _with_files_metadata(
    image: Image, outer: str, numbers: Array, names: Sequence[str], pool: FilePool[Image]
) -> Image:
    """Add the times and channel names of files that follow each other along the `outer` axes.

    `numbers` has the shape of those axes, and each file's place in `names`, or -1.
    """

    def along(axis: str) -> list[str | None]:
        firsts = numbers[tuple(slice(None) if a == axis else 0 for a in outer)]
        return [names[number] if number >= 0 else None for number in firsts.tolist()]

    def read_times(name: str | None) -> Array | None:
        with suppress(CenderError):
            return pool[Path(name)].read_times() if name else None
        return None

    def read_time(name: str | None) -> float:
        times = read_times(name)
        return math.nan if times is None or len(times) != 1 else times[0]

    if outer.count("C") == 1:
        paths = along("C")
        found = _name_channel_files([*filter(None, paths)], pool) if all(paths) else ()
        image = replace(image, channel_names=found)
    if outer.count("T") != 1:
        first = names[numbers[numbers >= 0][0]]
        return replace(image, read_times=lambda: read_times(first))
    paths = along("T")
    # Most formats have no times, and then no other file need be opened.
    if all(math.isnan(read_time(paths[t])) for t in (0, len(paths) // 2)):
        return replace(image, read_times=lambda: None)
    return with_lazy_times(image, len(paths), lambda t: read_time(paths[t]))


def load_series(
    name: str,
    names: Sequence[str],
    samples: Sequence[Image],
    pool: FilePool[Image],
    given: str | None,
    reading: ReadingSettings,
) -> Image:
    """Stack numbered files. Each must match the commonest shape and type among `samples`."""
    typical = max(samples, key=lambda image: sum(_is_like(image, other) for other in samples))
    counters = choose_counters(names, typical, given, reading)
    sizes = [counter.size for counter in counters]
    places = [np.subtract(counter.values, counter.lowest) for counter in counters]
    numbers = np.full(math.prod(sizes), -1)
    numbers[np.ravel_multi_index(places, sizes)] = range(len(names))

    def file(place: int) -> Image:
        if numbers[place] < 0:
            at = np.unravel_index(place, sizes)
            lacking = ", ".join(str(c.lowest + i) for c, i in zip(counters, at, strict=True))
            raise CenderError(
                f"{name} has no file numbered {lacking}; copy it there, {ANY_NAMES_HINT}."
            )
        image = pool[Path(names[numbers[place]])]
        if not _is_like(image, typical):
            raise CenderError(
                f"{image.name} is {_describe(image)} but the other files are {_describe(typical)}; "
                "export it again, or give a glob that leaves it out."
            )
        return image

    def verify() -> None:
        """A file of the same size as a good one is not cut short, and need not be opened."""
        good_sizes, paths = set(), _to_paths(tuple(names))
        for place, number in enumerate(numbers.tolist()):
            path = paths[number]
            size = path.stat().st_size if number >= 0 and path.is_file() else None
            if size is None or size not in good_sizes:
                file(place).verify()
                good_sizes.add(size)

    by_user = _axes_within_file(given, counters, len(typical.shape))
    if reading.slices and not {"T", "Z"} <= {counter.letter for counter in counters}:
        by_user = None  # they then describe the run of planes
    inner_axes = by_user or typical.axes or "Q" * len(typical.shape)
    outer = _axes_across_files(counters, dict(zip(inner_axes, typical.shape, strict=False)))
    # A file may name an axis that the files run along, if it holds one step of it.
    kept = [
        size > 1 or axis not in outer or axis == "Q"
        for axis, size in zip(inner_axes, typical.shape, strict=False)
    ]
    within = list(compress(typical.shape, kept))

    def part(place: int, index: Index) -> Array:
        inner = iter(index)
        return file(place).read(tuple(next(inner) if keep else 0 for keep in kept))

    files = _to_paths(tuple(names))
    if len(typical.files) > 1:
        files = tuple(file for path in files for file in pool[path].files)
    origin = typical.axes_from or typical.metadata
    alike = [image for image in samples if _is_like(image, typical)]
    image = replace(
        typical,
        name=name,
        shape=(*sizes, *within),
        read=build_reader(sizes, within, typical.dtype, part),
        axes=outer + "".join(compress(inner_axes, kept)),
        axes_from=FROM_USER
        if by_user
        else "the files' names" + f" and {origin}" * (len(inner_axes) > 2),
        voxel_size=_common_voxel_size(alike),
        format=f"{typical.format}, {len(names)} files",
        files=files,
        verify=verify,
        channel_names=_common_channel_names(alike),
    )
    if given and len(given) == len(image.shape):
        outer = "".join(g if axis == "Q" else axis for axis, g in zip(outer, given, strict=False))
    return _with_files_metadata(image, outer, numbers.reshape(sizes), names, pool)
