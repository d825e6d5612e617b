"""The part of a volume around some points, in voxels that are no finer than is needed."""

from dataclasses import dataclass, replace
from typing import Self

import cv2
import numpy as np

from cender.core.types import Array, VoxelSize
from cender.geometry.gaussians import Mixture


def bin_image(image: Array, factors: Array) -> Array:
    """Average blocks of `factors` (x, y, z) voxels. The last block on an axis may be short."""
    for axis, factor in enumerate(factors[::-1]):
        if factor > 1:
            starts = np.arange(0, image.shape[axis], factor)
            counts = np.diff(starts, append=image.shape[axis]).astype(np.float32)
            sums = np.add.reduceat(image, starts, axis, dtype=np.float32)
            image = sums / np.expand_dims(counts, tuple({0, 1, 2} - {axis}))
    return image


def bin_factors(shape: tuple[int, ...], voxel: VoxelSize, across: float, deep: float) -> Array:
    """Return how many voxels along x, y and z come nearest to these lengths."""
    return np.rint(np.divide([across, across, deep], voxel) - 1e-6).clip(1, shape[::-1]).astype(int)


@dataclass(frozen=True)
class Subvolume:
    image: Array  # (Z, Y, X) float32
    voxel: VoxelSize
    origin: Array  # x, y, z of its first voxel in the volume
    merged: int  # raw voxels that were binned into each voxel

    @classmethod
    def around(
        cls, volume: Array, voxel: VoxelSize, centres: Array, margin: float, pixel: float
    ) -> Self:
        """Crop and bin to about `pixel`. It is never empty, even if all centres are outside."""
        size, factors = np.array(volume.shape[::-1]), bin_factors(volume.shape, voxel, pixel, pixel)
        low, high = centres.min(axis=0) - margin, centres.max(axis=0) + margin
        start = np.floor(low / voxel).clip(0, size - factors).astype(int)
        stop = np.ceil(high / voxel + 1).clip(start + factors, size).astype(int)
        stop -= (stop - start) % factors
        part = volume[tuple(map(slice, start[::-1], stop[::-1]))]
        origin, coarse = (start + (factors - 1) / 2) * voxel, (factors * voxel).tolist()
        columns, rows, _ = ((stop - start) // factors).tolist()
        planes = np.empty((len(part), rows, columns), np.float32)
        for plane, full in zip(planes, part, strict=True):
            cv2.resize(full.astype(np.float32), (columns, rows), plane, 0, 0, cv2.INTER_AREA)
        image = bin_image(planes, factors * [0, 0, 1])
        return cls(image, VoxelSize(*coarse), origin, int(factors.prod()))

    def within(self, nuclei: Mixture) -> Mixture:
        """Convert the nuclei from the volume's coordinates to the view's."""
        return replace(nuclei, means=nuclei.means - self.origin)
