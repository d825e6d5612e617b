"""What is known of the recording that a table belongs to, and between its voxels and µm."""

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
        """From a file's lists and arrays, of which any may be absent or empty."""
        sizes, lengths = (np.ravel([] if given is None else given) for given in (voxel_size, shape))
        has_voxel = len(sizes) == 3 and all(size and size > 0 for size in sizes)
        return cls(
            VoxelSize(*(round(float(size), 6) for size in sizes)) if has_voxel else None,
            tuple(int(length) for length in lengths) if len(lengths) == 5 else None,
            float(rate) if rate and rate > 0 else None,
        )

    def to_dict(self) -> dict[str, Any]:
        """As results.yaml records them, and `stated` takes them."""
        known = {"shape": self.shape, "voxel_size": self.voxel_size}
        lists = {key: list(value) for key, value in known.items() if value}
        return lists | ({"rate": self.rate} if self.rate else {})

    def __or__(self, other: Self) -> Self:
        """With `other`'s facts where these lack them."""
        return type(self)(
            self.voxel_size or other.voxel_size, self.shape or other.shape, self.rate or other.rate
        )

    def require_voxel(self, needed_by: object) -> Array:
        """The voxel's x, y and z in µm."""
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
    """(N, 4) edges in µm, from each box's first column and row and those just after its last."""
    return (pixels - 0.5) * np.tile(voxel[:2], 2)


def edges_to_pixels(edges: Array, voxel: Array) -> Array:
    """The inverse of `pixels_to_edges`, with at least one pixel in each box."""
    pixels = edges / np.tile(voxel[:2], 2) + 0.5
    sizes = np.rint(pixels[:, 2:] - pixels[:, :2]).clip(1)
    first = np.rint((pixels[:, :2] + pixels[:, 2:] - sizes) / 2)
    return np.hstack([first, first + sizes]).astype(np.int64)
