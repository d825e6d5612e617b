"""The map between a straightened recording and the raw one. Lengths are µm; points are x + iy."""

from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.interpolate import CubicSpline

from cender.core.types import Array, VoxelSize
from cender.geometry.affine import apply_affine
from cender.geometry.curves import Curve, arc_lengths
from cender.posture.clocks import background_level

CURVE_POINTS = 1000  # along the body
EXTENSION_LENGTH = 2000.0  # how far the centreline goes straight on past its ends
REFINEMENTS = 10
GRID_STEP = 4  # pixels between which the map is taken to be linear


def smooth_curve(centreline: Array) -> Curve:
    knots = arc_lengths(centreline)
    spline = CubicSpline(knots, centreline, bc_type="natural")
    return Curve.from_points(spline(np.linspace(0, knots[-1], CURVE_POINTS)))


@dataclass(frozen=True)
class BendMap:
    """A slice keeps its z. Its x and y go through its affine map, and then along its centreline."""

    centrelines: Array  # (T, Z, N) from the nose, in the raw image; NaN for a volume without
    transforms: Array  # (T, Z, 3, 4) from the straight image to along and across
    voxel_size: VoxelSize  # of both recordings
    shape: tuple[int, int]  # rows and columns of the straight image

    @property
    def is_mapped(self) -> Array:
        """Whether each of the T volumes has centrelines."""
        return np.isfinite(self.centrelines[:, 0, 0])

    def _curve(self, t: int, index: int) -> Curve:
        return smooth_curve(self.centrelines[t, index]).extend(EXTENSION_LENGTH)

    def _slice_to_raw(self, t: int, index: int, positions: Array) -> Array:
        along, across, _ = apply_affine(self.transforms[t, index], positions).T
        return self._curve(t, index).to_image(along, across)

    def _slice_to_straight(self, t: int, index: int, positions: Array) -> Array:
        places = self._curve(t, index).from_image(positions[:, :2] @ [1, 1j], REFINEMENTS)
        inverse = np.linalg.inv(np.vstack([self.transforms[t, index], [0, 0, 0, 1]]))[:3]
        unbent = np.column_stack([places.real, places.imag, positions[:, 2]])
        return apply_affine(inverse, unbent) @ [1, 1j, 0]

    def _map_slices(
        self, move: Callable[[int, int, Array], Array], t: int, positions: Array
    ) -> Array:
        slices = np.rint(positions[:, 2] / self.voxel_size.z).clip(0, self.centrelines.shape[1] - 1)
        moved = np.zeros(len(positions), complex)
        for index in np.unique(slices).astype(int):
            moved[slices == index] = move(t, index, positions[slices == index])
        return np.column_stack([moved.real, moved.imag, positions[:, 2]])

    def to_raw(self, t: int, positions: Array) -> Array:
        """Map (N, 3) points of the straight image to the raw one, each by its nearest slice."""
        return self._map_slices(self._slice_to_raw, t, positions)

    def to_straight(self, t: int, positions: Array) -> Array:
        return self._map_slices(self._slice_to_straight, t, positions)

    def straighten_volume(self, t: int, volume: Array) -> Array:
        """Straighten a raw (Z, Y, X) volume into floats. What was out of view is background."""
        levels = background_level(volume).astype(np.float32)
        straight = np.tile(levels[:, None, None], (1, *self.shape))
        if not self.is_mapped[t]:
            return straight
        grid = [side // GRID_STEP + 2 for side in self.shape]
        nodes = GRID_STEP * np.indices((1, *grid))[::-1].reshape(3, -1).T * self.voxel_size
        for index, plane in enumerate(volume.astype(np.float32)):
            raw = self._slice_to_raw(t, index, nodes).reshape(grid)
            pixels = (np.dstack([raw.real, raw.imag]) / self.voxel_size[:2]).astype(np.float32)
            x, y = cv2.split(cv2.warpAffine(pixels, GRID_STEP * np.eye(2, 3), self.shape[::-1]))
            background = (float(levels[index]),)
            straight[index] = cv2.remap(plane, x, y, cv2.INTER_CUBIC, borderValue=background)
        return straight
