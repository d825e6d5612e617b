"""Weighted least squares in a small box of voxels around each of many places.

Every term is a product of one factor along each axis, so no design matrix is ever built.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cender.core.types import Array, VoxelSize

MAX_BATCH_VOXELS = 4_000_000  # in the patches that are held at once
RIDGE = 1e-6  # a term that no voxel shows, such as a slope in depth in one plane, then gets 0

Terms = Sequence[Array]
"""(N, K, length) for x, y and z: the factors of K terms in each of N patches."""


def _get_patch_size(shape: tuple[int, ...], voxel: VoxelSize, reach: Array) -> Array:
    return np.minimum(2 * np.ceil(reach / voxel - 0.5).astype(int) + 1, shape[::-1])


def split_into_batches(
    count: int, shape: tuple[int, ...], voxel: VoxelSize, reach: Array
) -> Iterator[slice]:
    """Runs of places whose patches fit in memory together, however fine the voxels."""
    most = max(MAX_BATCH_VOXELS // int(_get_patch_size(shape, voxel, reach).prod()), 1)
    return (slice(start, start + most) for start in range(0, count, most))


@dataclass(frozen=True)
class Patches:
    values: Array  # (N, Z, Y, X), less the floor so that a large offset costs no precision
    floor: Array  # (N,) each patch's least value
    offsets: Sequence[Array]  # (N, length) for x, y and z: of each voxel from the patch's place

    @classmethod
    def around(cls, volume: Array, voxel: VoxelSize, places: Array, reach: Array) -> Self:
        """At the volume's edge a patch moves inwards, so that all its voxels are real."""
        sides = _get_patch_size(volume.shape, voxel, reach)
        starts = np.rint(places / voxel).astype(int) - sides // 2
        starts = starts.clip(0, volume.shape[::-1] - sides)
        boxes = sliding_window_view(volume, tuple(sides[::-1]))[tuple(starts.T[::-1])]
        offsets = [
            (starts[:, axis, None] + np.arange(sides[axis])) * voxel[axis] - places[:, axis, None]
            for axis in range(3)
        ]
        floor = boxes.min(axis=(1, 2, 3), keepdims=True)
        values = np.subtract(boxes, floor, dtype=np.result_type(boxes, np.float32))
        return cls(
            values.astype(np.float32, copy=False),
            floor.ravel().astype(float),
            [offset.astype(np.float32) for offset in offsets],
        )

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
        """The offsets along x, y and z, shaped to broadcast with the values."""
        x, y, z = self.offsets
        return x[:, None, None, :], y[:, None, :, None], z[:, :, None, None]


def apply_window(terms: Terms, window: Sequence[Array]) -> Terms:
    return [factor * weight[:, None] for factor, weight in zip(terms, window, strict=True)]


def compute_gram(first: Terms, second: Terms) -> Array:
    """(N, K, K) sums over the patch of each term of `first` times each of `second`."""
    x, y, z = (
        a.astype(float) @ b.astype(float).swapaxes(1, 2) for a, b in zip(first, second, strict=True)
    )
    return x * y * z


def project_on_terms(values: Array, terms: Terms) -> Array:
    """(N, K) sums over the patch of the values times each term."""
    x, y, z = terms
    count, slices, rows, columns = values.shape
    along_x = x @ values.reshape(count, -1, columns).swapaxes(1, 2)
    along_y = along_x.reshape(count, -1, slices, rows) @ y[..., None]
    return (along_y[..., 0] * z).sum(axis=2, dtype=float)


def solve_ridge(gram: Array, right: Array) -> Array:
    """(N, K) solutions of the normal equations."""
    scale = np.einsum("nkk->nk", gram)
    ridge = RIDGE * (scale + 1e-3 * scale.max(axis=1, keepdims=True)) + 1e-30
    return np.linalg.solve(gram + ridge[..., None] * np.eye(gram.shape[1]), right[..., None])[
        ..., 0
    ]
