"""Cutting a run of planes into volumes, and undoing what the scan or the camera did to them."""

import math
from dataclasses import replace

import numpy as np

from cender.core.errors import CenderError
from cender.core.types import Array, Recording
from cender.io.axes import FROM_USER, Image, Index, build_reader, find_plane_order, resolve_axes
from cender.io.settings import ReadingSettings

INTERLEAVED = "TZC"
SPLITS = ("left_right", "left_right_mirrored", "top_bottom", "top_bottom_mirrored")


class UnfinishedError(CenderError):
    """A recording of which only the first `volumes` are complete."""

    def __init__(self, message: str, volumes: int = 0) -> None:
        super().__init__(message)
        self.volumes = volumes


class PartialVolumeError(UnfinishedError):
    """A run of planes that ends in the middle of a volume."""

    def __init__(self, message: str, volumes: int = 0, spare_planes: int = 0) -> None:
        super().__init__(message, volumes)
        self.spare_planes = spare_planes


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
    volumes, left = divmod(planes - sum(slip[1] for slip in reading.slips or ()), each)
    if left and not (reading.volumes and reading.volumes <= volumes):
        stopped = (
            f", or give reading.volumes={volumes} if it stopped in mid-volume and lost no frame "
            "before that"
        )
        raise PartialVolumeError(
            f"{image.name} has {planes} planes, which do not make whole volumes of {each}; check "
            f"reading.slices and reading.channels{stopped * (volumes > 0)}.",
            volumes,
            left,
        )
    return volumes


def restore_slips(image: Image, reading: ReadingSettings, volumes: int | None = None) -> Image:
    """Read the planes after each of `reading.slips` in step. The slipped volumes are blank."""
    if not reading.slips:
        return image
    axes, slips = resolve_axes(image, None) or "", {slip[0]: slip[1] for slip in reading.slips}
    order = f"T{find_plane_order(axes)}"
    if not axes.startswith(order):
        raise CenderError(
            f"reading.slips is for planes that are stored in order of time, but the axes of "
            f"{image.name} are {axes or 'unknown'}; give reading.slices= or axes=."
        )
    stored, within = image.shape[: len(order)], image.shape[len(order) :]
    each, blank = math.prod(stored[1:]), np.zeros(within, image.dtype)
    volumes = volumes or (math.prod(stored) - sum(slips.values())) // each
    if max(slips) >= volumes or min(slips.values()) < -each:
        raise CenderError(
            f"reading.slips does not fit the {volumes} volumes of {each} planes in {image.name}; "
            "each pair is a volume, counted from 0, and the planes that it has too many, or with a "
            "minus, too few."
        )

    def part(number: int, index: Index) -> Array:
        if (t := number // each) in slips:
            return blank[index]
        number += sum(gained for slipped, gained in slips.items() if slipped < t)
        t, plane = divmod(number, each)
        return image.read((t, *map(int, np.unravel_index(plane, stored[1:])), *index))

    outer = (volumes, *stored[1:])
    read = build_reader(outer, within, image.dtype, part)
    return replace(image, shape=(*outer, *within), read=read, read_times=lambda: None)


def split_into_volumes(image: Image, given: str | None, reading: ReadingSettings) -> Image:
    """`given` may name the stored axes, the order of the planes (TCZYX), or both."""
    assert reading.slices
    given = None if image.axes_from == FROM_USER else given
    named = given if given and len(given) == len(image.shape) else image.axes or ""
    stated = dict(zip(named, image.shape, strict=False))
    if "T" in stated and stated.get("Z") == reading.slices and not reading.channels:
        image = replace(image, axes=named, axes_from=FROM_USER) if named == given else image
        return restore_slips(image, reading)
    axes, (planes, each) = find_run_axes(image, given, reading), count_planes(image, given, reading)
    has_volumes = stated.get("T", 1) > 1 and stated.get("Z", 1) > 1
    if has_volumes and stated["Z"] % reading.slices and not reading.volumes:
        raise CenderError(
            f"{image.name} already has volumes of {stated['Z']} slices; leave out reading.slices. "
            f"If the file is wrong about that, add reading.volumes={planes // each} to cut anew."
        )
    channels = 0 if "C" in axes else reading.channels or 0
    # Slips count single planes, also where the file stores each slice's channels together.
    unit = image.shape[axes.index("C")] if reading.slips and axes.endswith("CYX") else 1
    volumes = _count_volumes(image, planes * unit, each * unit, reading)
    sizes = {"T": volumes, "Z": reading.slices, "C": channels}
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

    def read_times() -> Array | None:
        """The file's times are of planes, or of whatever else its T axis counts."""
        times = image.read_times() if order[0] == "T" and (image.axes or "")[:1] == "T" else None
        steps = np.arange(volumes) * each * image.shape[0] / planes
        return None if times is None or (steps % 1).any() else times[steps.astype(int)]

    outer = [sizes[axis] for axis in order]
    stored = [max(volumes, -(-planes // each)) if axis == "T" else sizes[axis] for axis in order]
    cut = replace(
        image,
        shape=(*outer, *within),
        read=build_reader(stored if reading.slips else outer, within, image.dtype, part),
        axes="".join(order) + axes.replace("Q", ""),
        axes_from=FROM_USER,
        rate=None,  # the file's may be of planes or of volumes
        read_times=read_times,
    )
    return restore_slips(cut, reading, volumes)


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

    uncut = recording if len(kept) < slices else None
    return replace(recording, shape=(volumes, channels, len(kept), *plane), read=read, uncut=uncut)


def split_frames(volume: Array, layout: str, half: int) -> Array:
    """Return one half of each frame. With a mirrored layout, the second is flipped back."""
    axis = -1 if layout.startswith("left") else -2
    side = volume.shape[axis] // 2
    start = half * (volume.shape[axis] - side)
    part = volume[..., start : start + side] if axis == -1 else volume[..., start : start + side, :]
    return np.flip(part, axis) if half and layout.endswith("mirrored") else part


def split_shape(shape: tuple[int, ...], layout: str | None) -> tuple[int, ...]:
    """Return a recording's shape once each frame is cut into two channels."""
    if layout is None:
        return shape
    volumes, channels, slices, rows, columns = shape
    sides = (rows, columns // 2) if layout.startswith("left") else (rows // 2, columns)
    return volumes, 2 * channels, slices, *sides


def split_view(recording: Recording, layout: str | None) -> Recording:
    if layout is None:
        return recording
    if recording.channels > 1:
        raise CenderError(
            f"{recording.name} already has {recording.channels} channels; leave out reading.split."
        )

    def read(t: int, channel: int) -> Array:
        return np.ascontiguousarray(split_frames(recording.read(t, 0), layout, channel))

    shape = split_shape(recording.shape, layout)
    return replace(recording, shape=shape, read=read, channel_names=(), plane_order="Z")
