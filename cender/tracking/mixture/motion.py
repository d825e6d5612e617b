"""Where each nucleus is likely to be, from the image, its neighbours or the user's marks."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from cender.core.types import Array, Points
from cender.detection.classical.alignment import estimate_shift, filter_spots
from cender.geometry.assignment import match_closest_within
from cender.geometry.fitting import bending_matrix, predict_from_others
from cender.geometry.subvolume import Subvolume
from cender.tracking.mixture.settings import MixtureSettings

# µm; the reach of a part that moves as one. It is short in depth, since slices are taken in turn.
RIGID_EXTENT = np.array([8.0, 8.0, 4.0])
SAMPLES = 1.4 * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])  # µm around each nucleus
SHIFT_PENALTY = 0.3  # share by which the error of the farthest shift is raised
SMOOTHING = 10.0  # of the spline through the neighbours
LEARNING_RATE = 0.05  # of a nucleus's typical offset
SAME_NUCLEUS = 1.5  # µm between a mark and a Gaussian
MIN_AGREEING_MARKS, MIN_JUMP = 3, 6.0  # marks, and µm: they then say that the whole head has moved


def _local_shifts(
    before: Array, after: Array, view: Subvolume, centres: Array, whole: Array, limit: float
) -> Array:
    """Find the (N, 2) shift in pixels, near `whole`, that best suits each nucleus's region."""
    pixel, last = np.array(view.voxel[:2]), np.array(before.shape[::-1]) - 1
    reach = np.ceil(limit / pixel).astype(int)
    shifts = np.indices(2 * reach + 1).reshape(2, -1).T - reach
    inside = centres - view.origin
    slices = np.rint(inside[:, 2] / view.voxel.z).clip(0, last[2]).astype(int)[:, None, None]
    samples = np.rint((inside[:, None, :2] + SAMPLES) / pixel).astype(int)[:, :, None]

    def sample(spots: Array, pixels: Array) -> Array:
        return spots[slices, pixels[..., 1].clip(0, last[1]), pixels[..., 0].clip(0, last[0])]

    moved = np.rint(whole).astype(int) + shifts
    errors = ((sample(after, samples + moved) - sample(before, samples)) ** 2).sum(axis=1)
    scaled = centres / RIGID_EXTENT
    pooled = np.exp(-cdist(scaled, scaled, "sqeuclidean") / 2) @ errors
    pooled = (pooled + 1e-30) * (1 + SHIFT_PENALTY * ((shifts / reach) ** 2).sum(axis=1))
    return moved[pooled.argmin(axis=1)]


def estimate_shifts(
    before: Subvolume, after: Subvolume, centres: Array, settings: MixtureSettings
) -> Array:
    """Return (N, 3) shifts in µm of `centres` in `before`. Both views show the same region."""
    first, second = (filter_spots(view.image, view.voxel, 0) for view in (before, after))
    pixels = np.zeros(2)
    if settings.alignment.enabled:
        reach = int(np.ceil(settings.alignment.max_shift / min(after.voxel[:2]))) + 1
        pixels = estimate_shift(first.max(axis=0), second.max(axis=0), reach, settings.alignment)
    if settings.local_shift:
        pixels = _local_shifts(first, second, after, centres, pixels, settings.local_shift)
    across = np.broadcast_to(pixels * after.voxel[:2], (len(centres), 2))
    return np.pad(across, ((0, 0), (0, 1)))


@dataclass(frozen=True)
class NeighbourModel:
    """Predicts each nucleus by a spline through the others, plus its offset from that spline."""

    first: Array  # (N, 3) centres from which the spline starts
    bending: Array  # (1, N, N)
    typical: Array  # (N, 3) offsets
    latest: Array  # (N, 3)

    @classmethod
    def start(cls, centres: Array) -> Self:
        still = np.zeros_like(centres)
        return cls(centres, bending_matrix(centres, SMOOTHING)[None], still, still)

    def _from_others(self, centres: Array, seen: Array) -> Array:
        return self.first + predict_from_others(self.bending, centres - self.first, seen)[0]

    def predict(self, centres: Array, seen: Array, recall: float) -> Array:
        """(N, 3) where the other nuclei, of those that are `seen`, say that each one is."""
        spline = self._from_others(centres, seen)
        return spline + self.latest + recall * (self.typical - self.latest)

    def update(self, centres: Array, seen: Array) -> Self:
        latest = np.where(seen[:, None], centres - self._from_others(centres, seen), self.typical)
        typical = self.typical + LEARNING_RATE * (latest - self.typical)
        return replace(self, typical=typical, latest=latest)


def _find_rows(ids: Array, wanted: Array) -> Array:
    return (ids == wanted[:, None]).argmax(axis=1)


def estimate_jump(centres: Array, ids: Array, marks: Points) -> Array | None:
    """Return the move that most marks agree on, if it is too far for a mix-up of neighbours."""
    if len(marks) < MIN_AGREEING_MARKS:
        return None
    offsets = marks.positions - centres[_find_rows(ids, marks.ids)]
    move = np.median(offsets, axis=0)
    scatter = np.median(np.linalg.norm(offsets - move, axis=1))
    return move if np.linalg.norm(move) > max(MIN_JUMP, 2 * scatter) else None


def apply_marks(centres: Array, ids: Array, marks: Points) -> tuple[Array, Array]:
    """Return the Gaussians' centres and ids after a person's marks.

    A Gaussian at a mark trades ids with the marked one, since its size is that nucleus's. Where
    there is none, the marked one moves there.
    """
    centres, ids = centres.copy(), ids.copy()
    pairs = match_closest_within(marks.positions, centres, SAME_NUCLEUS)
    for mark, row in zip(*pairs, strict=True):
        ids[ids == marks.ids[mark]], ids[row] = ids[row], marks.ids[mark]
    centres[_find_rows(ids, marks.ids)] = marks.positions
    return centres, ids
