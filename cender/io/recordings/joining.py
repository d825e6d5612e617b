"""Images put end to end: the parts of a recording in time, or its channels."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np

from cender.core.errors import CenderError
from cender.core.types import Array
from cender.io.axes import Image, Index, Sizes
from cender.io.recordings.parts import in_parts


def common_voxel_size(parts: Sequence[Image]) -> Sizes:
    """Unknown along an axis where the parts disagree."""
    stated = [{part.voxel_size[axis] for part in parts} - {None} for axis in range(3)]
    x, y, z = (sizes.pop() if len(sizes) == 1 else None for sizes in stated)
    return x, y, z


def is_like(image: Image, other: Image) -> bool:
    kinds = [(i.shape, i.axes, i.dtype.newbyteorder("=")) for i in (image, other)]
    return kinds[0] == kinds[1]


def described(image: Image) -> str:
    return f"{image.axes or 'of the shape'} {image.shape} {image.dtype.name}"


def joined(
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
        if not is_like(without_axis(part) if has else part, rest):
            raise CenderError(
                f"{part.name} is {described(part)} but {model.name} is {described(model)}; give "
                "only files of one recording, or reading.volumes= if their lengths differ."
            )
    lengths = [part.shape[at] if has else 1 for part, has in zip(parts, has_axis, strict=True)]
    starts = [0, *accumulate(lengths)]

    def read(index: Index) -> Array:
        def layer(position: int, others: Index) -> Array:
            number = bisect_right(starts, position) - 1
            own = [position - starts[number]] * has_axis[number]
            return reopened(number).read((*others[:at], *own, *others[at:]))

        layers = in_parts([starts[-1]], rest.shape, model.dtype, layer)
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
        voxel_size=common_voxel_size(parts),
        files=tuple(dict.fromkeys(file for part in parts for file in part.files)),
        verify=verify,
    )
