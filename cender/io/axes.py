"""Images in any axis order, seen as (T, C, Z, Y, X)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cender.core.errors import CenderError
from cender.core.types import Array, Recording, VoxelSize

ORDER = "TCZYX"
MOST_CHANNELS = 8
PLAUSIBLE_PIXEL, PLAUSIBLE_STEP = (0.01, 3.0), (0.01, 20.0)

Index = tuple[int | slice, ...]


@dataclass(frozen=True)
class Image:
    """An n-dimensional image as stored, with what its metadata says."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], Array]
    axes: str | None = None  # may hold letters that are not in ORDER, where it does not say
    voxel_size: tuple[float | None, float | None, float | None] = (None, None, None)
    metadata: str = "the array"


def array_image(array: Array) -> Image:
    axes = ORDER if array.ndim == len(ORDER) else None
    return Image("the array", array.shape, array.dtype, array.__getitem__, axes)


def stored_axes(image: Image, given: str | None) -> str | None:
    """One letter for each stored dimension, or None if neither the file nor the user says."""
    if given is None:
        known = image.axes and set(image.axes) <= set(ORDER)
        return image.axes if known and len(set(image.axes or "")) == len(image.shape) else None
    axes = given.upper()
    if len(set(axes)) != len(axes) or not {"Y", "X"} <= set(axes) <= set(ORDER):
        raise CenderError(f"axes={given} must hold Y and X, and may hold T, C and Z, once each.")
    if len(axes) == len(image.shape):
        return axes
    if len(image.shape) == 3 < len(axes):
        raise CenderError(
            f"axes={given} names {len(axes)} axes but {image.name} is one run of {image.shape[0]} "
            "planes; give axes=ZYX if it is one volume, or else save it as a hyperstack."
        )
    # TIFF drops axes of length 1, which the user may still name.
    if image.axes and "".join(a for a in axes if a in image.axes) == image.axes:
        return image.axes
    raise CenderError(
        f"axes={given} names {len(axes)} axes but {image.name} has the shape {image.shape}; "
        "give one letter for each."
    )


def full_shape(image: Image, axes: str) -> tuple[int, ...]:
    return tuple(image.shape[axes.index(axis)] if axis in axes else 1 for axis in ORDER)


def _voxel_size(image: Image, slices: int, given: tuple[float, float, float] | None) -> VoxelSize:
    x, y, z = given or image.voxel_size
    if z is None and slices == 1:
        z = 1.0  # any value will do for a single plane
    if x is None or y is None or z is None:
        raise CenderError(
            f"{image.name} does not state its whole voxel size; give voxel_size=[x,y,z] in µm."
        )
    limits = (PLAUSIBLE_PIXEL, PLAUSIBLE_PIXEL, PLAUSIBLE_STEP)
    if not all(low <= size <= high for size, (low, high) in zip((x, y, z), limits, strict=True)):
        raise CenderError(
            f"A voxel of {x:g} × {y:g} × {z:g} µm cannot show nuclei; "
            f"give voxel_size=[x,y,z] in µm for {image.name}."
        )
    return VoxelSize(x, y, z)


def as_recording(
    image: Image, given_axes: str | None, voxel_size: tuple[float, float, float] | None
) -> Recording:
    axes = stored_axes(image, given_axes)
    if axes is None:
        raise CenderError(
            f"{image.name} does not say what the axes of its shape {image.shape} are; "
            "name them in order, for example axes=TZCYX."
        )
    shape = full_shape(image, axes)
    if image.dtype.kind not in "uif" or not all(shape):
        raise CenderError(f"{image.name} holds no intensities ({image.dtype}, {image.shape}).")
    if given_axes is None and shape[1] > MOST_CHANNELS:
        raise CenderError(
            f"{image.name} claims {shape[1]} channels (axes {axes}, shape {image.shape}); "
            "name the real axes with axes=."
        )
    spatial = [axis for axis in axes if axis in "ZYX"]
    if given_axes and min(shape[3:]) < 8 <= max(shape[1:3]):
        raise CenderError(f"axes={given_axes} makes slices of {shape[3]} × {shape[4]}; check it.")

    def read(t: int, channel: int) -> Array:
        stored = image.read(tuple({"T": t, "C": channel}.get(axis, slice(None)) for axis in axes))
        volume = np.transpose(stored, [spatial.index(axis) for axis in "ZYX" if axis in spatial])
        volume = np.ascontiguousarray(volume, image.dtype.newbyteorder("=")).reshape(shape[2:])
        return _finite(volume) if image.dtype.kind == "f" else volume

    return Recording(image.name, shape, _voxel_size(image, shape[2], voxel_size), read)


def _finite(volume: Array) -> Array:
    """Registration software marks voxels without data as NaN: they become background."""
    finite = np.isfinite(volume)
    if finite.all():
        return volume
    return np.where(finite, volume, np.median(volume[finite]) if finite.any() else 0)
