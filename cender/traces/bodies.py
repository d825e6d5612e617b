"""The bright bodies of one volume, each taken for a Gaussian."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cender.core.types import Array, VoxelSize
from cender.geometry.affine import applied


@dataclass(frozen=True)
class Bodies:
    centres: Array  # (N, 3) x, y, z
    sigmas: Array  # (N, 3)
    typical: Array  # (3,) the sigmas of this recording's nuclei

    @classmethod
    def alike(cls, centres: Array, typical: Array) -> Self:
        return cls(centres, np.tile(typical, (len(centres), 1)), typical)

    def __len__(self) -> int:
        return len(self.centres)

    def cut_out(self, volume: Array, voxel: VoxelSize, margin: Array) -> tuple[Array, Array]:
        """The part of the volume around them, which may be empty, and its first voxel's place."""
        low, high = self.centres.min(axis=0) - margin, self.centres.max(axis=0) + margin
        start, stop = (
            np.floor([low / voxel, high / voxel + 1]).clip(0, volume.shape[::-1]).astype(int)
        )
        return volume[tuple(map(slice, start[::-1], stop[::-1]))], start * voxel

    def joined_by(self, centres: Array) -> Self:
        sigmas = np.vstack([self.sigmas, np.tile(self.typical, (len(centres), 1))])
        return type(self)(np.vstack([self.centres, centres]), sigmas, self.typical)

    def mapped(self, transform: Array) -> Self:
        """As they appear through a (3, 4) affine map."""
        squares = transform[:, :3].T ** 2
        sigmas, typical = (np.sqrt(it**2 @ squares) for it in (self.sigmas, self.typical))
        return type(self)(applied(transform, self.centres), sigmas, typical)
