"""Images stored in any axis order, and their conversion to (T, C, Z, Y, X) recordings."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from threading import Lock

import numpy as np

from cender.core.errors import CenderError, VolumeError
from cender.core.limits import MAX_VOLUMES, MAX_VOXELS_PER_VOLUME
from cender.core.types import Array, Recording, VoxelSize

AXIS_ORDER = "TCZYX"
MAX_CHANNELS = 8
PIXEL_RANGE_UM, Z_STEP_RANGE_UM = (0.01, 3.0), (0.01, 20.0)
FROM_USER = "your setting"

Index = tuple[int | slice, ...]
StatedVoxelSize = tuple[float | None, float | None, float | None]


@dataclass(frozen=True)
class Image:
    """An n-dimensional image as stored, with what its metadata says."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], Array]
    axes: str | None = None  # a letter outside AXIS_ORDER, such as Q, is an unknown axis
    voxel_size: StatedVoxelSize = (None, None, None)
    metadata: str = "the array"  # the source of the voxel size, and by default of the axes
    format: str = "array"
    files: tuple[Path, ...] = ()
    rate: float | None = None
    axes_from: str | None = None
    verify: Callable[[], None] = lambda: None  # raises if data are missing; may take a while
    channel_names: tuple[str, ...] = ()  # one for each channel, or none
    # The seconds at which each index along T began, from any origin, and NaN where one is unknown.
    # It may take a while, and gives None if the file has no more than a planned interval.
    read_times: Callable[[], Array | None] = lambda: None


def build_reader(
    outer: Sequence[int], inner: Sequence[int], dtype: np.dtype, part: Callable[[int, Index], Array]
) -> Callable[[Index], Array]:
    """Return a `read` function for an (*outer, *inner) image, from parts numbered in C order."""

    def read(index: Index) -> Array:
        index = (*index, *[slice(None)] * (len(outer) + len(inner) - len(index)))
        chosen = [range(size)[i] for size, i in zip((*outer, *inner), index, strict=True)]
        places = [c if isinstance(c, range) else [c] for c in chosen[: len(outer)]]
        shape = [len(c) for c in chosen if isinstance(c, range)]
        within = [len(c) for c in chosen[len(outer) :] if isinstance(c, range)]
        numbers = [0]
        for size, positions in zip(outer, places, strict=True):
            numbers = [number * size + position for number in numbers for position in positions]
        if len(numbers) == 1:  # a whole volume in one part is not worth copying
            only = part(numbers[0], index[len(outer) :])
            return np.require(only, dtype, ("E", "C", "O", "W")).reshape(shape)
        values = np.empty(shape, dtype)
        rows = values.reshape(-1, *within)
        for row, number in enumerate(numbers):
            rows[row] = part(number, index[len(outer) :])
        return values

    return read


def wrap_array(array: Array) -> Image:
    axes = AXIS_ORDER if array.ndim == len(AXIS_ORDER) else None
    return Image("the array", array.shape, array.dtype, array.__getitem__, axes)


def parse_axes(given: str) -> str:
    axes = given.upper()
    if len(set(axes)) != len(axes) or not {"Y", "X"} <= set(axes) <= set(AXIS_ORDER):
        raise CenderError(f"axes={given} must hold Y and X, and may hold T, C and Z, once each.")
    return axes


def resolve_axes(image: Image, given: str | None) -> str | None:
    """Return a letter for each stored dimension, or None if neither the file nor the user says."""
    if given is None:
        known = image.axes and set(image.axes) <= set(AXIS_ORDER)
        return image.axes if known and len(set(image.axes or "")) == len(image.shape) else None
    axes = parse_axes(given)
    if len(axes) == len(image.shape):
        return axes
    if len(image.shape) == 3 < len(axes):
        raise CenderError(
            f"axes={given} names {len(axes)} axes but {image.name} is one run of {image.shape[0]} "
            "planes; give axes=ZYX if it is one volume, or else reading.slices= for each volume."
        )
    # TIFF drops axes of length 1, which the user may still name.
    if image.axes and "".join(a for a in axes if a in image.axes) == image.axes:
        return image.axes
    raise CenderError(
        f"axes={given} names {len(axes)} axes but {image.name} has the shape {image.shape}; "
        "give one letter for each."
    )


def with_axes(image: Image, given: str | None) -> Image:
    return replace(image, axes=resolve_axes(image, given), axes_from=FROM_USER) if given else image


def full_shape(image: Image, axes: str) -> tuple[int, ...]:
    return tuple(image.shape[axes.index(axis)] if axis in axes else 1 for axis in AXIS_ORDER)


def find_plane_order(axes: str) -> str:
    """Return the axes along which a volume's planes follow one another in the file."""
    return axes[1:-2] if axes in ("TZCYX", "TCZYX") else "Z"


def _resolve_voxel_size(image: Image, slices: int, given: StatedVoxelSize | None) -> VoxelSize:
    x, y, z = given or image.voxel_size
    if z is None and slices == 1:
        z = 1.0  # any value will do for a single plane
    if x is None or y is None or z is None:
        raise CenderError(
            f"{image.name} does not state its whole voxel size; give voxel_size=[x,y,z] in µm."
        )
    limits = (PIXEL_RANGE_UM, PIXEL_RANGE_UM, Z_STEP_RANGE_UM)
    if not all(low <= size <= high for size, (low, high) in zip((x, y, z), limits, strict=True)):
        raise CenderError(
            f"A voxel of {x:g} × {y:g} × {z:g} µm cannot show nuclei; "
            f"give voxel_size=[x,y,z] in µm for {image.name}."
        )
    return VoxelSize(x, y, z)


def _check_shape(image: Image, axes: str) -> tuple[int, ...]:
    shape = full_shape(image, axes)
    if image.dtype.kind not in "uif" or not all(shape):
        raise CenderError(f"{image.name} holds no intensities ({image.dtype}, {image.shape}).")
    if image.axes_from != FROM_USER and shape[1] > MAX_CHANNELS:
        raise CenderError(
            f"{image.name} claims {shape[1]} channels (axes {axes}, shape {image.shape}); "
            "name the real axes with axes=."
        )
    if image.axes_from == FROM_USER and min(shape[3:]) < 8 <= max(shape[1:3]):
        raise CenderError(f"axes={axes} makes slices of {shape[3]} × {shape[4]}; check it.")
    if math.prod(shape[2:]) > MAX_VOXELS_PER_VOLUME:
        raise CenderError(
            f"A volume of {image.name} would be {' × '.join(map(str, shape[2:]))} voxels, over the "
            f"limit of {MAX_VOXELS_PER_VOLUME:,}; check axes=, give reading.slices= if it is a "
            "run of many volumes, or crop it."
        )
    if shape[0] > MAX_VOLUMES:
        raise CenderError(
            f"{image.name} claims {shape[0]:,} volumes, over the limit of {MAX_VOLUMES:,}; check "
            "axes=, or give reading.volumes= to read only the first so many."
        )
    return shape


def as_recording(image: Image, given_axes: str | None, voxel: StatedVoxelSize | None) -> Recording:
    image = with_axes(image, given_axes)
    axes = resolve_axes(image, None)
    if axes is None:
        flat = ", or give reading.slices= for a run of volumes" if len(image.shape) == 3 else ""
        example = {2: "YX", 3: "ZYX", 4: "TZYX"}.get(len(image.shape), "TZCYX")
        raise CenderError(
            f"{image.name} does not say what the axes of its shape {image.shape} are; "
            f"name them in order, for example axes={example}{flat}."
        )
    shape, lock = _check_shape(image, axes), Lock()
    spatial = [axis for axis in axes if axis in "ZYX"]

    def read(t: int, channel: int) -> Array:
        index = tuple({"T": t, "C": channel}.get(axis, slice(None)) for axis in axes)
        try:
            with lock:
                stored = image.read(index)
        except CenderError as error:
            raise VolumeError(str(error)) from None
        volume = np.transpose(stored, [spatial.index(axis) for axis in "ZYX" if axis in spatial])
        volume = np.ascontiguousarray(volume, image.dtype.newbyteorder("=")).reshape(shape[2:])
        return _fill_non_finite(volume) if image.dtype.kind == "f" else volume

    size = _resolve_voxel_size(image, shape[2], voxel)
    names = image.channel_names if len(image.channel_names) == shape[1] else ()

    def read_times() -> Array | None:
        with lock:
            times = image.read_times() if "T" in axes else None
        return None if times is None or len(times) < shape[0] else times[: shape[0]]

    facts = image.files, image.rate, names, read_times, find_plane_order(axes)
    return Recording(image.name, shape, size, read, *facts)


def _fill_non_finite(volume: Array) -> Array:
    """Replace NaN, which registration software writes where it has no data, by the median."""
    finite = np.isfinite(volume)
    if finite.all():
        return volume
    return np.where(finite, volume, np.median(volume[finite]) if finite.any() else 0)
