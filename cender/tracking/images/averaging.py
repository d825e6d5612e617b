"""The mean image: volumes that are bent into the template's posture, and averaged."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch.nn.functional import grid_sample, interpolate

from cender.core.types import Array, VoxelSize
from cender.geometry.subvolume import Subvolume, bin_factors
from cender.geometry.warp import Warp
from cender.head.search import fill_padding

MARGIN = np.array([14.0, 9.0, 6.0])  # µm around the known nuclei, for those that are not yet known
KNOT_SPACING = 4.0  # µm; the warp is computed this far apart, and interpolated between
OUTSIDE_WEIGHT = 1e-3  # of the edge's value where a volume has none, so that the mean is smooth
DARKEST_SHARE = 0.1
EDGE_LEEWAY = 0.6  # µm
MIN_COVERAGE = 0.3  # share of the volumes that must show a voxel for the mean to count there


@dataclass(frozen=True)
class CroppedVolume:
    """One volume of the reference channel, without any border of padding."""

    image: Array  # (Z, Y, X)
    voxel: VoxelSize
    origin: Array  # x, y, z of its first voxel
    gpu: torch.device | None = None  # on which nuclei are fitted to it

    @classmethod
    def crop(cls, volume: Array, voxel: VoxelSize, gpu: torch.device | None = None) -> Self:
        if volume.dtype.kind == "f" and not (finite := np.isfinite(volume)).all():
            volume = np.where(finite, volume, np.median(volume[finite]) if finite.any() else 0)
        highest, lowest = volume.max(axis=0), volume.min()
        rows, columns = (np.flatnonzero((highest > lowest).any(axis=axis)) for axis in (1, 0))
        if len(rows) < 2 or len(columns) < 2:
            return cls(volume, voxel, np.zeros(3), gpu)
        inner = volume[:, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        return cls(fill_padding(inner), voxel, np.array([columns[0], rows[0], 0]) * voxel, gpu)

    def around(self, centres: Array, margin: float, pixel: float) -> Subvolume:
        view = Subvolume.around(self.image, self.voxel, centres - self.origin, margin, pixel)
        # What is darker than the background, such as the seam of the padding, is not the animal.
        sample = np.sort(view.image[:, ::3, ::3], axis=None)  # quicker than a percentile
        np.maximum(view.image, sample[int(DARKEST_SHARE * (len(sample) - 1))], out=view.image)
        return replace(view, origin=view.origin + self.origin)

    def clip(self, points: Array) -> Array:
        """Return the nearest places that lie within the voxels' centres."""
        last = self.origin + (np.array(self.image.shape[::-1]) - 1) * self.voxel
        return points.clip(self.origin, last)

    def shows(self, points: Array) -> Array:
        """Whether each nucleus is in view. One that the edge cuts may lie a little outside."""
        return (abs(points - self.clip(points)) / np.maximum(self.voxel, EDGE_LEEWAY)).max(1) <= 1


@dataclass(frozen=True)
class Mean:
    view: Subvolume
    covered: Array  # (Z, Y, X) whether enough volumes show the voxel

    def index(self, positions: Array) -> tuple[Array, ...]:
        voxels = np.rint((positions - self.view.origin) / self.view.voxel).astype(int)
        return tuple(voxels[:, ::-1].clip(0, np.array(self.covered.shape) - 1).T)


class RunningMean:
    """A grid around the template's nuclei, to which one volume after another is added."""

    def __init__(
        self, nuclei: Array, shape: tuple[int, ...], voxel: VoxelSize, pixel: float
    ) -> None:
        """`shape` and `voxel` are the recording's. Pixels are merged up to about `pixel` µm."""
        step = bin_factors(shape, voxel, pixel, pixel) * voxel
        step[:2] = max(step[:2].min(), pixel if min(voxel[:2]) < pixel else 0)
        self._pixel, self.count = pixel, 0
        low, high = nuclei.min(axis=0) - MARGIN, nuclei.max(axis=0) + MARGIN
        # Its slices are then the recording's, unless the animal moves in depth.
        low[2] = low[2] // step[2] * step[2] + (step[2] - voxel.z) / 2
        if shape[0] == 1:
            low[2] = high[2] = 0
        self._voxel, self._origin = VoxelSize(*step.tolist()), low
        size = ((high - low) // step).astype(int) + 1
        lengths = (size - 1) * step
        counts = np.ceil(lengths / KNOT_SPACING).astype(int) + 1
        knots = np.indices(counts[::-1])[::-1].transpose(1, 2, 3, 0)
        self._knots = low + knots * lengths / np.maximum(counts - 1, 1)
        self._sum, self._weight = (torch.zeros(size[::-1].tolist()) for _ in range(2))

    def add(self, volume: CroppedVolume, warp: Warp) -> None:
        places = warp(self._knots.reshape(-1, 3))
        view = volume.around(places, 0, self._pixel / 1.4)
        size = np.array(view.image.shape[::-1])
        # From -1 to 1 between the outer edges of the view's voxels.
        scaled = (2 * (places - view.origin) / view.voxel + 1) / size - 1
        knots = torch.from_numpy(scaled.T.astype("f4")).reshape(1, 3, *self._knots.shape[:3])
        grid = interpolate(knots, self._sum.shape, mode="trilinear", align_corners=True)
        weight = torch.where(grid[0].abs().amax(dim=0) <= 1, 1, OUTSIDE_WEIGHT)
        image = torch.from_numpy(view.image)[None, None]
        values = grid_sample(image, grid.movedim(1, -1), padding_mode="border", align_corners=False)
        self._sum += weight * values[0, 0]
        self._weight += weight
        self.count += 1

    def finish(self) -> Mean:
        """Return the mean, without slices that no volume shows."""
        image = (self._sum / self._weight).numpy()
        covered = self._weight.numpy() >= MIN_COVERAGE * self.count
        shown = np.flatnonzero(covered.mean(axis=(1, 2)) >= 0.1 * covered.mean(axis=(1, 2)).max())
        kept, origin = (
            slice(shown[0], shown[-1] + 1),
            self._origin + np.array([0, 0, shown[0] * self._voxel.z]),
        )
        return Mean(Subvolume(image[kept], self._voxel, origin, 1), covered[kept])
