"""A small box of voxels around each of many places."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cender.core.types import Array, VoxelSize

MAX_BATCH_VOXELS = 4_000_000  # in the patches that are held at once
MAX_FLAT_SLICES = 2  # without depth to part close nuclei, their fits need 64 bits


def _get_patch_size(shape: tuple[int, ...], voxel: VoxelSize, radii: Array) -> Array:
    return np.minimum(2 * np.ceil(radii / voxel - 0.5).astype(int) + 1, shape[::-1])


def get_batch_size(shape: tuple[int, ...], voxel: VoxelSize, radii: Array) -> int:
    """Return how many patches fit in memory together, however fine the voxels."""
    return max(MAX_BATCH_VOXELS // int(_get_patch_size(shape, voxel, radii).prod()), 1)


@dataclass(frozen=True)
class Patches:
    values: Array  # (N, Z, Y, X), less the floor so that a large offset costs no precision
    floor: Array  # (N,) each patch's minimum
    offsets: Sequence[Array]  # (N, length) for x, y and z: of each voxel from the patch's centre

    @classmethod
    def around(cls, volume: Array, voxel: VoxelSize, centres: Array, radii: Array) -> Self:
        """Cut out a patch at each centre. At the edge it moves inwards, so all voxels are real."""
        sides = _get_patch_size(volume.shape, voxel, radii)
        starts = np.rint(centres / voxel).astype(int) - sides // 2
        starts = starts.clip(0, volume.shape[::-1] - sides)
        boxes = sliding_window_view(volume, tuple(sides[::-1]))[tuple(starts.T[::-1])]
        offsets = [
            (starts[:, axis, None] + np.arange(sides[axis])) * voxel[axis] - centres[:, axis, None]
            for axis in range(3)
        ]
        floor = boxes.min(axis=(1, 2, 3), keepdims=True)
        dtype = np.float64 if len(volume) <= MAX_FLAT_SLICES else np.float32
        values = boxes.astype(np.result_type(boxes, dtype), "C", copy=False)
        values -= floor.astype(values.dtype)
        offsets = [offset.astype(dtype) for offset in offsets]
        return cls(values.astype(dtype, copy=False), floor.ravel().astype(float), offsets)

    @cached_property
    def noise(self) -> Array:
        """(N,) standard deviation of a voxel near the middle, where shot noise is highest.

        Second differences along both x and y (Immerkær 1996) leave little of a smooth image.
        """
        _, slices, rows, columns = self.values.shape
        z, y, x = (slices - 1) // 3, max(rows - 5, 0) // 3, max(columns - 5, 0) // 3
        middle = self.values[:, z : slices - z, y : rows - y, x : columns - x]
        rough = np.diff(np.diff(middle, 2, axis=2), 2, axis=3).reshape(len(middle), -1)
        return np.sqrt((rough.astype(float) ** 2).sum(axis=1) / (36 * max(rough.shape[1], 1)))

    def grids(self) -> tuple[Array, Array, Array]:
        """Return the offsets along x, y and z, shaped to broadcast with the values."""
        x, y, z = self.offsets
        return x[:, None, None, :], y[:, None, :, None], z[:, :, None, None]
