"""A recording with a file for each volume, slice or channel."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import compress
from pathlib import Path

import numpy as np

from cender.core.errors import CenderError
from cender.core.types import Array
from cender.io.axes import USER, Image, Index
from cender.io.reading import ReadingSettings
from cender.io.recordings.joining import common_voxel_size, described, is_like
from cender.io.recordings.numbering import (
    WHATEVER_THE_NAMES,
    Counter,
    counters_in,
    differ_in_one_word,
)
from cender.io.recordings.parts import Pool, in_parts

IN_ORDER = "TZC"


@lru_cache(maxsize=4)
def _paths(names: tuple[str, ...]) -> tuple[Path, ...]:
    return tuple(map(Path, names))


def counters_for(
    names: Sequence[str], model: Image, given: str | None, reading: ReadingSettings
) -> list[Counter]:
    """One for each axis along which the files follow each other."""
    in_order = [Counter("Q", list(range(len(names))), 0, len(names))] * (len(names) > 1)
    if reading.any_names:
        return in_order
    own, wanted = model.axes or "", given or ""
    try:
        counters, constant = counters_in(tuple(names), "C" in wanted and "C" not in own)
    except CenderError:
        if wanted.startswith("C") and differ_in_one_word(names):
            return in_order
        raise
    letters = [counter.letter for counter in counters]
    if letters == ["C"] and not wanted.startswith("C"):
        counters_in(tuple(names), False)  # a and b alone may as well be volumes or animals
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
    if set(letters) <= set(IN_ORDER):
        return sorted(counters, key=lambda counter: IN_ORDER.index(counter.letter))
    return counters


def _given_for_each(given: str | None, counters: list[Counter], dimensions: int) -> str | None:
    """The user's axes for one file. Names such as z07_t003 are not swapped by axes=TZYX."""
    named = {counter.letter for counter in counters}
    if given and (len(named) > 1 or named == {"C"}) and named <= set(given):
        given = "".join(axis for axis in given if axis not in named)
    return given if given and len(given) == dimensions else None


def _outer_axes(counters: list[Counter], own: dict[str, int]) -> str:
    """Files that are each a volume, and that one number counts, follow each other in time."""
    letters = "".join(counter.letter for counter in counters).replace("P", "Q")
    return "T" if letters == "Q" and own.get("Z", 1) > 1 and own.get("T", 1) == 1 else letters


def series_image(
    name: str,
    names: Sequence[str],
    samples: Sequence[Image],
    pool: Pool[Image],
    given: str | None,
    reading: ReadingSettings,
) -> Image:
    """`samples` are a few of the files, and most of them show what all should be like."""
    model = max(samples, key=lambda image: sum(is_like(image, other) for other in samples))
    counters = counters_for(names, model, given, reading)
    sizes = [counter.size for counter in counters]
    places = [np.subtract(counter.values, counter.lowest) for counter in counters]
    numbers = np.full(math.prod(sizes), -1)
    numbers[np.ravel_multi_index(places, sizes)] = range(len(names))

    def file(place: int) -> Image:
        if numbers[place] < 0:
            at = np.unravel_index(place, sizes)
            lacking = ", ".join(str(c.lowest + i) for c, i in zip(counters, at, strict=True))
            raise CenderError(
                f"{name} has no file numbered {lacking}; copy it there, {WHATEVER_THE_NAMES}."
            )
        image = pool[Path(names[numbers[place]])]
        if not is_like(image, model):
            raise CenderError(
                f"{image.name} is {described(image)} but the other files are {described(model)}; "
                "export it again, or give a glob that leaves it out."
            )
        return image

    def verify() -> None:
        """A file as long as a sound one is not cut short, and need not be opened."""
        sound, paths = set(), _paths(tuple(names))
        for place, number in enumerate(numbers.tolist()):
            path = paths[number]
            size = path.stat().st_size if number >= 0 and path.is_file() else None
            if size is None or size not in sound:
                file(place).verify()
                sound.add(size)

    by_user = _given_for_each(given, counters, len(model.shape))
    if reading.slices and not {"T", "Z"} <= {counter.letter for counter in counters}:
        by_user = None  # they then describe the run of planes
    own = by_user or model.axes or "Q" * len(model.shape)
    outer = _outer_axes(counters, dict(zip(own, model.shape, strict=False)))
    # A file may name an axis that the files run along, if it holds one step of it.
    kept = [
        size > 1 or axis not in outer or axis == "Q"
        for axis, size in zip(own, model.shape, strict=False)
    ]
    within = list(compress(model.shape, kept))

    def part(place: int, index: Index) -> Array:
        inner = iter(index)
        return file(place).read(tuple(next(inner) if keep else 0 for keep in kept))

    files = _paths(tuple(names))
    if len(model.files) > 1:
        files = tuple(file for path in files for file in pool[path].files)
    origin = model.axes_from or model.metadata
    return replace(
        model,
        name=name,
        shape=(*sizes, *within),
        read=in_parts(sizes, within, model.dtype, part),
        axes=outer + "".join(compress(own, kept)),
        axes_from=USER if by_user else "the files' names" + f" and {origin}" * (len(own) > 2),
        voxel_size=common_voxel_size([image for image in samples if is_like(image, model)]),
        format=f"{model.format}, {len(names)} files",
        files=files,
        verify=verify,
    )
