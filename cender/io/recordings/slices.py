"""Cutting a run of planes into volumes, and dropping or reversing the slices of a z scan."""

import math
from dataclasses import replace

import numpy as np

from cender.core.errors import CenderError
from cender.core.types import Array, Recording
from cender.io.axes import FROM_USER, Image, Index, build_reader
from cender.io.settings import ReadingSettings

INTERLEAVED = "TZC"


def find_run_axes(image: Image, given: str | None, reading: ReadingSettings) -> str:
    """Return the stored axes, with Q for each one that only counts planes."""
    axes, dimensions = image.axes or "", len(image.shape)
    if given and len(given) == dimensions:
        axes = given
    elif given and not reading.channels and "C" not in axes:
        merged = given.replace("Z", "")
        axes = merged if len(merged) == dimensions else axes
    if len(axes) != dimensions or not {"Y", "X"} <= set(axes):
        axes = "YX".rjust(dimensions, "Q")

    def role(axis: str, size: int) -> str:
        """A channel axis counts planes if the image has no other axis that could."""
        colours = axis == "S" or (axis == "C" and dimensions > 3)
        return (
            "C" if colours and reading.channels in (None, size) else axis if axis in "YX" else "Q"
        )

    return "".join(map(role, axes, image.shape))


def count_planes(image: Image, given: str | None, reading: ReadingSettings) -> tuple[int, int]:
    """Return how many planes the run has, and how many of them make a volume."""
    axes = find_run_axes(image, given, reading)
    planes = math.prod(size for axis, size in zip(axes, image.shape, strict=False) if axis == "Q")
    return planes, (reading.slices or 1) * (1 if "C" in axes else reading.channels or 1)


def _count_volumes(image: Image, planes: int, each: int, reading: ReadingSettings) -> int:
    volumes, left = divmod(planes, each)
    if left and not (reading.volumes and reading.volumes <= volumes):
        stopped = f", or give reading.volumes={volumes} if it stopped in mid-volume" * (volumes > 0)
        raise CenderError(
            f"{image.name} has {planes} planes, which do not make whole volumes of {each}; check "
            f"reading.slices and reading.channels{stopped}."
        )
    return volumes


def split_into_volumes(image: Image, given: str | None, reading: ReadingSettings) -> Image:
    """`given` may name the stored axes, the order of the planes (TCZYX), or both."""
    assert reading.slices
    given = None if image.axes_from == FROM_USER else given
    named = given if given and len(given) == len(image.shape) else image.axes or ""
    stated = dict(zip(named, image.shape, strict=False))
    if "T" in stated and stated.get("Z") == reading.slices and not reading.channels:
        return replace(image, axes=named, axes_from=FROM_USER) if named == given else image
    if stated.get("T", 1) > 1 and stated.get("Z", 1) > 1 and stated["Z"] % reading.slices:
        raise CenderError(
            f"{image.name} already has volumes of {stated['Z']} slices; leave out reading.slices."
        )
    axes, (planes, each) = find_run_axes(image, given, reading), count_planes(image, given, reading)
    channels = 0 if "C" in axes else reading.channels or 0
    sizes = {"T": _count_volumes(image, planes, each, reading), "Z": reading.slices, "C": channels}
    order = [axis for axis in given or "" if sizes.get(axis)]
    if len(order) < sum(map(bool, sizes.values())):
        order = [axis for axis in INTERLEAVED if sizes[axis]]
    if order[0] != "T" and planes % each:
        raise CenderError(
            f"With axes={given}, {image.name} must hold whole volumes; check reading.slices."
        )
    run = [1, *(size for axis, size in zip(axes, image.shape, strict=True) if axis == "Q")]
    within = [size for axis, size in zip(axes, image.shape, strict=True) if axis != "Q"]

    def part(number: int, index: Index) -> Array:
        along, across = iter(map(int, np.unravel_index(number, run)[1:])), iter(index)
        return image.read(tuple(next(along if axis == "Q" else across) for axis in axes))

    outer = [sizes[axis] for axis in order]
    return replace(
        image,
        shape=(*outer, *within),
        read=build_reader(outer, within, image.dtype, part),
        axes="".join(order) + axes.replace("Q", ""),
        axes_from=FROM_USER,
        rate=None,  # the file's may be of planes or of volumes
    )


def kept_slices(slices: int, reading: ReadingSettings) -> range:
    return range(reading.drop_first, slices - reading.drop_last)


def correct_scan(recording: Recording, reading: ReadingSettings) -> Recording:
    """Drop fly-back slices in the order of acquisition, then reverse the volumes that need it."""
    volumes, channels, slices, *plane = recording.shape
    kept = kept_slices(slices, reading)
    if not kept:
        raise CenderError(
            f"reading.drop_first and reading.drop_last leave none of the {slices} slices of "
            f"{recording.name}; drop fewer."
        )

    def read(t: int, channel: int) -> Array:
        volume = recording.read(t, channel)[kept.start : kept.stop]
        backwards = reading.reversed == ("odd" if t % 2 else "even")
        return np.ascontiguousarray(volume[::-1]) if backwards else volume

    return replace(recording, shape=(volumes, channels, len(kept), *plane), read=read)
