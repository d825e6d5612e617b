"""The part of a volume that a mixture is fitted to."""

from dataclasses import dataclass, replace
from typing import Self

import cv2
import numpy as np

from cender.core.types import Array, VoxelSize
from cender.detection.classical.filters import bin_factors, binned
from cender.detection.classical.mixture import Mixture


@dataclass(frozen=True)
class View:
    image: Array  # (Z, Y, X) float32
    voxel: VoxelSize
    origin: Array  # x, y, z of its first voxel in the volume
    merged: int  # raw voxels in each of its own

    @classmethod
    def around(
        cls, volume: Array, voxel: VoxelSize, places: Array, margin: float, pixel: float
    ) -> Self:
        """Binned to about `pixel`. It is never empty, even if all the places are outside."""
        size, factors = np.array(volume.shape[::-1]), bin_factors(volume.shape, voxel, pixel, pixel)
        low, high = places.min(axis=0) - margin, places.max(axis=0) + margin
        start = np.floor(low / voxel).clip(0, size - factors).astype(int)
        stop = np.ceil(high / voxel + 1).clip(start + factors, size).astype(int)
        stop -= (stop - start) % factors
        part = volume[tuple(map(slice, start[::-1], stop[::-1]))].astype(np.float32)
        origin, coarse = (start + (factors - 1) / 2) * voxel, (factors * voxel).tolist()
        columns, rows, _ = ((stop - start) // factors).tolist()
        planes = [cv2.resize(it, (columns, rows), interpolation=cv2.INTER_AREA) for it in part]
        image = binned(np.stack(planes), factors * [0, 0, 1])
        return cls(image, VoxelSize(*coarse), origin, int(factors.prod()))

    def within(self, nuclei: Mixture) -> Mixture:
        """The volume's nuclei in the view's coordinates."""
        return replace(nuclei, means=nuclei.means - self.origin)
