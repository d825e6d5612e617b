"""What the stages hand to each other. Lengths are µm; voxel (0, 0, 0) is centred on the origin."""

from collections.abc import Callable
from dataclasses import astuple, dataclass, fields, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

UNKNOWN = -1
"""The id of a neuron that has no identity."""


class VoxelSize(NamedTuple):
    x: float
    y: float
    z: float


@dataclass(frozen=True)
class Recording:
    """A (T, C, Z, Y, X) recording; `read(t, channel)` loads one (Z, Y, X) volume."""

    name: str
    shape: tuple[int, ...]
    voxel_size: VoxelSize
    read: Callable[[int, int], Array]
    files: tuple[Path, ...] = ()  # that hold it; a folder stands for all that is inside
    rate: float | None = None  # volumes per second, where the file says
    channel_names: tuple[str, ...] = ()  # where the file says
    # Each volume's own time in seconds, or None if the file has none. It may take a while.
    read_times: Callable[[], Array | None] = lambda: None
    plane_order: str = "Z"  # of a volume's planes as stored: ZC, CZ, or Z if channels lie apart
    uncut: "Recording | None" = None  # with the slices that were dropped, if any were

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def channels(self) -> int:
        return self.shape[1]

    @property
    def extent(self) -> Array:
        """The field of view along x, y and z."""
        return np.array(self.shape[:1:-1]) * self.voxel_size


@dataclass(frozen=True)
class Regions:
    """The boxes of one volume: a neuron has one in each slice that shows it.

    Attributes:
        boxes: (R, 4) the edges x0, y0, x1, y1 in µm.
        z: (R,) the depth of each box's slice in µm.
        score: (R,) from 0 to 1.
        neuron: (R,) the row of the volume's `Points` that each box belongs to.
    """

    boxes: Array
    z: Array
    score: Array
    neuron: Array

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, rows: Array) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(np.concatenate, zip(astuple(self), astuple(other), strict=True)))

    @classmethod
    def empty(cls) -> Self:
        return cls(np.empty((0, 4)), np.empty(0), np.empty(0), np.empty(0, int))

    @property
    def centres(self) -> Array:
        """(R, 3) x, y, z."""
        return np.column_stack([(self.boxes[:, :2] + self.boxes[:, 2:]) / 2, self.z])


@dataclass(frozen=True)
class HeadAxes:
    """The worm's own axes in the image plane: a point and two unit vectors, each (x, y)."""

    origin: Array
    anterior: Array
    ventral: Array


@dataclass(frozen=True)
class Points:
    """The neurons of one volume.

    Attributes:
        positions: (N, 3) the centres as x, y, z in µm.
        ids: (N,) each neuron's id, or -1 for none.
        regions: The neurons' boxes, if they have any.
        axes: The head's anterior and ventral directions, if they are known.
        ellipsoids: (N, 7) the peak above the background in the image's units, and then the
            covariances xx, xy, xz, yy, yz and zz.
    """

    positions: Array
    ids: Array
    regions: Regions | None = None
    axes: HeadAxes | None = None
    ellipsoids: Array | None = None

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def labels(self) -> int:
        """How many of the neurons have an id."""
        return int((self.ids != UNKNOWN).sum())

    @property
    def scores(self) -> Array:
        """Each neuron's score, which is its best region's; 0 if it has none."""
        scores, regions = np.zeros(len(self)), self.regions or Regions.empty()
        np.maximum.at(scores, regions.neuron, regions.score)
        return scores

    def select(self, kept: Array) -> Self:
        """The neurons for which the mask is true, with their regions."""
        regions = self.regions
        if regions is not None:
            regions = regions[kept[regions.neuron]]
            regions = replace(regions, neuron=(np.cumsum(kept) - 1)[regions.neuron])
        ellipsoids = None if self.ellipsoids is None else self.ellipsoids[kept]
        return type(self)(self.positions[kept], self.ids[kept], regions, self.axes, ellipsoids)

    def transform(self, scale: Array | float = 1.0, shift: Array | float = 0.0) -> Self:
        """The neurons and their regions, scaled along x, y and z and then shifted."""
        scale, shift, regions = np.broadcast_to(scale, 3), np.broadcast_to(shift, 3), self.regions
        if regions is not None:
            boxes = regions.boxes * np.tile(scale[:2], 2) + np.tile(shift[:2], 2)
            regions = replace(regions, boxes=boxes, z=regions.z * scale[2] + shift[2])
        return type(self)(self.positions * scale + shift, self.ids, regions)

    @classmethod
    def none(cls) -> Self:
        return cls.unidentified(np.empty((0, 3)), Regions.empty())

    def without_ids(self) -> Self:
        return replace(self, ids=np.full(len(self), UNKNOWN))

    @classmethod
    def unidentified(
        cls, positions: Array, regions: Regions | None = None, axes: HeadAxes | None = None
    ) -> Self:
        return cls(positions, np.full(len(positions), UNKNOWN), regions, axes)
