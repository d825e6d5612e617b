"""Images put end to end: the parts of a recording in time, or its channels."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import accumulate, compress
from pathlib import Path

import numpy as np

from cender.core.errors import CenderError
from cender.core.types import Array
from cender.io.axes import FROM_USER, Image, Index, StatedVoxelSize
from cender.io.recordings.common import FilePool, build_reader
from cender.io.recordings.file_names import (
    ANY_NAMES_HINT,
    FileCounter,
    differ_in_one_word,
    find_counters,
)
from cender.io.settings import ReadingSettings

COUNTER_ORDER = "TZC"


def _common_voxel_size(parts: Sequence[Image]) -> StatedVoxelSize:
    """Unknown along an axis where the parts disagree."""
    stated = [{part.voxel_size[axis] for part in parts} - {None} for axis in range(3)]
    x, y, z = (sizes.pop() if len(sizes) == 1 else None for sizes in stated)
    return x, y, z


def _is_like(image: Image, other: Image) -> bool:
    kinds = [(i.shape, i.axes, i.dtype.newbyteorder("=")) for i in (image, other)]
    return kinds[0] == kinds[1]


def _describe(image: Image) -> str:
    return f"{image.axes or 'of the shape'} {image.shape} {image.dtype.name}"


def join_images(
    parts: Sequence[Image], reopened: Callable[[int], Image], axis: int | None, letter: str
) -> Image:
    """Along `axis` of the parts that have most dimensions, or along a new first one.

    TIFF leaves out an axis of length 1, so a part may lack it.
    """
    model, at = max(parts, key=lambda part: len(part.shape)), axis or 0
    has_axis = [axis is not None and len(part.shape) == len(model.shape) for part in parts]

    def without_axis(part: Image) -> Image:
        axes = part.axes and part.axes[:at] + part.axes[at + 1 :]
        return replace(part, shape=part.shape[:at] + part.shape[at + 1 :], axes=axes)

    rest = model if axis is None else without_axis(model)
    for part, has in zip(parts, has_axis, strict=True):
        if not _is_like(without_axis(part) if has else part, rest):
            raise CenderError(
                f"{part.name} is {_describe(part)} but {model.name} is {_describe(model)}; give "
                "only files of one recording, or reading.volumes= if their lengths differ."
            )
    lengths = [part.shape[at] if has else 1 for part, has in zip(parts, has_axis, strict=True)]
    starts = [0, *accumulate(lengths)]

    def read(index: Index) -> Array:
        def layer(position: int, others: Index) -> Array:
            number = bisect_right(starts, position) - 1
            own = [position - starts[number]] * has_axis[number]
            return reopened(number).read((*others[:at], *own, *others[at:]))

        layers = build_reader([starts[-1]], rest.shape, model.dtype, layer)
        values = layers((index[at], *index[:at], *index[at + 1 :]))
        if isinstance(index[at], slice):
            return np.moveaxis(values, 0, sum(isinstance(i, slice) for i in index[:at]))
        return values

    def verify() -> None:
        for number in range(len(parts)):
            reopened(number).verify()

    return replace(
        model,
        shape=(*rest.shape[:at], starts[-1], *rest.shape[at:]),
        read=read,
        axes=model.axes and (letter + model.axes if axis is None else model.axes),
        voxel_size=_common_voxel_size(parts),
        files=tuple(dict.fromkeys(file for part in parts for file in part.files)),
        verify=verify,
    )


@lru_cache(maxsize=4)
def _to_paths(names: tuple[str, ...]) -> tuple[Path, ...]:
    return tuple(map(Path, names))


def choose_counters(
    names: Sequence[str], model: Image, given: str | None, reading: ReadingSettings
) -> list[FileCounter]:
    """One for each axis along which the files follow each other."""
    in_order = [FileCounter("Q", list(range(len(names))), 0, len(names))] * (len(names) > 1)
    if reading.any_names:
        return in_order
    own, wanted = model.axes or "", given or ""
    try:
        counters, constant = find_counters(tuple(names), "C" in wanted and "C" not in own)
    except CenderError:
        if wanted.startswith("C") and differ_in_one_word(names):
            return in_order
        raise
    letters = [counter.letter for counter in counters]
    if letters == ["C"] and not wanted.startswith("C"):
        find_counters(tuple(names), False)  # a and b alone may as well be volumes or animals
    left = [axis for axis in wanted[: len(letters)] if axis not in letters]
    if letters.count("Q") == len(left) < len(letters):
        counters = [replace(c, letter=left.pop(0)) if c.letter == "Q" else c for c in counters]
    extra = [counter for counter in constant if counter.letter in set(wanted) - set(own)]
    if len(extra) == len(wanted) - len(counters) - len(model.shape) and not reading.slices:
        counters = counters + extra
    letters = [counter.letter for counter in counters]
    told = len(model.shape) == 2 or (len(wanted) > len(model.shape) and not reading.slices)
    if "P" in letters and not reading.join and (len(letters) > 1 or not told):
        raise CenderError(
            f"The names from {names[0]} to {names[-1]} seem to count animals or stage positions; "
            "give the files of one, or add reading.join=true if they are all one recording."
        )
    if set(letters) <= set(COUNTER_ORDER):
        return sorted(counters, key=lambda counter: COUNTER_ORDER.index(counter.letter))
    return counters


def _axes_within_file(
    given: str | None, counters: list[FileCounter], dimensions: int
) -> str | None:
    """The user's axes for one file. Names such as z07_t003 are not swapped by axes=TZYX."""
    named = {counter.letter for counter in counters}
    if given and (len(named) > 1 or named == {"C"}) and named <= set(given):
        given = "".join(axis for axis in given if axis not in named)
    return given if given and len(given) == dimensions else None


def _axes_across_files(counters: list[FileCounter], own: dict[str, int]) -> str:
    """Files that are each a volume, and that one number counts, follow each other in time."""
    letters = "".join(counter.letter for counter in counters).replace("P", "Q")
    return "T" if letters == "Q" and own.get("Z", 1) > 1 and own.get("T", 1) == 1 else letters


def load_series(
    name: str,
    names: Sequence[str],
    samples: Sequence[Image],
    pool: FilePool[Image],
    given: str | None,
    reading: ReadingSettings,
) -> Image:
    """`samples` are a few of the files, and most of them show what all should be like."""
    model = max(samples, key=lambda image: sum(_is_like(image, other) for other in samples))
    counters = choose_counters(names, model, given, reading)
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
        if not _is_like(image, model):
            raise CenderError(
                f"{image.name} is {_describe(image)} but the other files are {_describe(model)}; "
                "export it again, or give a glob that leaves it out."
            )
        return image

    def verify() -> None:
        """A file as long as a sound one is not cut short, and need not be opened."""
        sound, paths = set(), _to_paths(tuple(names))
        for place, number in enumerate(numbers.tolist()):
            path = paths[number]
            size = path.stat().st_size if number >= 0 and path.is_file() else None
            if size is None or size not in sound:
                file(place).verify()
                sound.add(size)

    by_user = _axes_within_file(given, counters, len(model.shape))
    if reading.slices and not {"T", "Z"} <= {counter.letter for counter in counters}:
        by_user = None  # they then describe the run of planes
    own = by_user or model.axes or "Q" * len(model.shape)
    outer = _axes_across_files(counters, dict(zip(own, model.shape, strict=False)))
    # A file may name an axis that the files run along, if it holds one step of it.
    kept = [
        size > 1 or axis not in outer or axis == "Q"
        for axis, size in zip(own, model.shape, strict=False)
    ]
    within = list(compress(model.shape, kept))

    def part(place: int, index: Index) -> Array:
        inner = iter(index)
        return file(place).read(tuple(next(inner) if keep else 0 for keep in kept))

    files = _to_paths(tuple(names))
    if len(model.files) > 1:
        files = tuple(file for path in files for file in pool[path].files)
    origin = model.axes_from or model.metadata
    return replace(
        model,
        name=name,
        shape=(*sizes, *within),
        read=build_reader(sizes, within, model.dtype, part),
        axes=outer + "".join(compress(own, kept)),
        axes_from=FROM_USER if by_user else "the files' names" + f" and {origin}" * (len(own) > 2),
        voxel_size=_common_voxel_size([image for image in samples if _is_like(image, model)]),
        format=f"{model.format}, {len(names)} files",
        files=files,
        verify=verify,
    )
