"""A recording's shape, voxel size and rate, and conversions between its pixels and µm."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from cender.core.errors import CenderError
from cender.core.types import Array, Recording, VoxelSize


@dataclass(frozen=True)
class Grid:
    voxel_size: VoxelSize | None = None
    shape: tuple[int, ...] | None = None  # (T, C, Z, Y, X)
    rate: float | None = None

    @classmethod
    def from_recording(cls, recording: Recording) -> Self:
        return cls(recording.voxel_size, recording.shape, recording.rate)

    @classmethod
    def from_values(cls, voxel_size: Any = None, shape: Any = None, rate: Any = None) -> Self:
        """Build a grid from a file's lists and arrays, any of which may be absent or empty."""
        sizes, lengths = (np.ravel([] if given is None else given) for given in (voxel_size, shape))
        has_voxel = len(sizes) == 3 and all(size and size > 0 for size in sizes)
        return cls(
            VoxelSize(*(round(float(size), 6) for size in sizes)) if has_voxel else None,
            tuple(int(length) for length in lengths) if len(lengths) == 5 else None,
            float(rate) if rate and rate > 0 else None,
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the known values as results.yaml records them."""
        known = {"shape": self.shape, "voxel_size": self.voxel_size}
        lists = {key: list(value) for key, value in known.items() if value}
        return lists | ({"rate": self.rate} if self.rate else {})

    def __or__(self, other: Self) -> Self:
        """Fill in the unknown values from `other`."""
        return type(self)(
            self.voxel_size or other.voxel_size, self.shape or other.shape, self.rate or other.rate
        )

    def require_voxel(self, needed_by: object) -> Array:
        """Return the voxel's x, y and z in µm. If they are unknown, the error names `needed_by`."""
        if self.voxel_size is None:
            raise CenderError(
                f"{needed_by} is in voxels, and their size is not known; give "
                "voxel_size=[x,y,z] in µm."
            )
        return np.array(self.voxel_size)

    def require_shape(self, zyx: tuple[int, ...], name: object) -> None:
        if self.shape and tuple(zyx) != self.shape[2:]:
            raise CenderError(
                f"{name} belongs to volumes of {tuple(zyx)} voxels (z, y, x), but the recording's "
                f"are {self.shape[2:]}; give the recording that it was made for."
            )


def pixels_to_edges(pixels: Array, voxel: Array) -> Array:
    """Return (N, 4) box edges in µm from pixel ranges x0, y0, x1, y1 that exclude their ends."""
    return (pixels - 0.5) * np.tile(voxel[:2], 2)


def edges_to_pixels(edges: Array, voxel: Array) -> Array:
    """Invert `pixels_to_edges`, keeping at least one pixel in each box."""
    pixels = edges / np.tile(voxel[:2], 2) + 0.5
    sizes = np.rint(pixels[:, 2:] - pixels[:, :2]).clip(1)
    first = np.rint((pixels[:, :2] + pixels[:, 2:] - sizes) / 2)
    return np.hstack([first, first + sizes]).astype(np.int64)
