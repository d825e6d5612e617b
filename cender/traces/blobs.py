"""Bright objects as Gaussian blobs, and a linear model of the voxels around each."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from cender.core.types import Array, VoxelSize
from cender.geometry.affine import apply_affine
from cender.traces.patches import Patches, Terms, compute_gram, get_batch_size, project_on_terms

MAX_NEIGHBOURS = 9
MIN_SEPARATION = 1.3  # sigmas within which two centres cannot be told apart
# In a nucleus's sigmas. Haze is flat enough only close by, so the fit's weights fall off soon.
PATCH_RADII = np.array([3.3, 3.3, 2.3])
WINDOW_SIGMA = 1.7
# Orders along x, y and z of the ways in which a blob can differ from its Gaussian.
SHIFTS = [(1, 0, 0), (0, 1, 0), (0, 0, 1)]
STRETCHES = [(2, 0, 0), (0, 2, 0), (0, 0, 2)]
TILTS = [(1, 1, 0), (1, 0, 1), (0, 1, 1)]
EDGES = [(4, 0, 0), (0, 4, 0), (2, 2, 0), (2, 0, 2), (0, 2, 2)]


@dataclass(frozen=True)
class Blobs:
    centres: Array  # (N, 3) x, y, z
    sigmas: Array  # (N, 3)
    typical: Array  # (3,) the sigmas of this recording's nuclei

    @classmethod
    def from_centres(cls, centres: Array, typical: Array) -> Self:
        return cls(centres, np.tile(typical, (len(centres), 1)), typical)

    def __len__(self) -> int:
        return len(self.centres)

    def crop(self, volume: Array, voxel: VoxelSize, margin: Array) -> tuple[Array, Array]:
        """Return the part of the volume around the blobs, maybe empty, and its origin in µm."""
        low, high = self.centres.min(axis=0) - margin, self.centres.max(axis=0) + margin
        bounds = np.floor([low / voxel, high / voxel + 1])
        start, stop = bounds.clip(0, volume.shape[::-1]).astype(int)
        return volume[tuple(map(slice, start[::-1], stop[::-1]))], start * voxel

    def extend(self, centres: Array) -> Self:
        sigmas = np.vstack([self.sigmas, np.tile(self.typical, (len(centres), 1))])
        return type(self)(np.vstack([self.centres, centres]), sigmas, self.typical)

    def transform(self, transform: Array) -> Self:
        """Return the blobs as they appear through a (3, 4) affine map."""
        squares = transform[:, :3].T ** 2
        sigmas, typical = np.sqrt(self.sigmas**2 @ squares), np.sqrt(self.typical**2 @ squares)
        return type(self)(apply_affine(transform, self.centres), sigmas, typical)


@dataclass(frozen=True)
class PatchModel:
    """Each patch as a sum of terms: its blob's Gaussian, its neighbours', and a sloping plane."""

    patches: Patches
    terms: Terms
    window: list[Array]
    scaled: Terms  # for each Gaussian, the voxels' offsets from its centre in its sigmas

    def add_shape_terms(self, gaussian: Array | int, orders: list[tuple[int, int, int]]) -> Self:
        """Add Hermite functions of these orders, which let one Gaussian per patch change shape."""
        rows, terms = np.arange(len(self.patches.values)), []
        for axis, (factor, scaled) in enumerate(zip(self.terms, self.scaled, strict=True)):
            u, square = scaled[rows, gaussian], scaled[rows, gaussian] ** 2
            hermite = {0: 1, 1: u, 2: square - 0.5, 4: (square * (square - 3) + 0.75) / 4}
            changes = [factor[rows, gaussian] * hermite[order[axis]] for order in orders]
            terms.append(np.concatenate([factor, np.stack(changes, axis=1)], axis=1))
        return replace(self, terms=terms)

    def apply_window(self) -> Terms:
        return [term * w[:, None] for term, w in zip(self.terms, self.window, strict=True)]

    def build_equations(self) -> tuple[Array, Array]:
        terms = self.apply_window()
        return compute_gram(terms, self.terms), project_on_terms(self.patches.values, terms)


def build_patch_models(
    volume: Array, voxel: VoxelSize, blobs: Blobs, rows: Array, min_radii: Array | float = 0.0
) -> Iterator[tuple[Array, PatchModel]]:
    """Yield batches of `rows`, each with the model of its blobs' patches."""
    radii = np.maximum(np.maximum(PATCH_RADII * blobs.typical, min_radii), voxel)
    width = WINDOW_SIGMA * np.maximum(blobs.typical, 0.6 * np.array(voxel))
    tree = KDTree(blobs.centres / blobs.typical)
    ranks = range(1, min(MAX_NEIGHBOURS + 1, tree.n) + 1)
    batch_size = get_batch_size(volume.shape, voxel, radii)
    for start in range(0, len(rows), batch_size):
        batch = rows[start : start + batch_size]
        patches = Patches.around(volume, voxel, blobs.centres[batch], radii)
        distances, near = tree.query(tree.data[batch], ranks)
        near[:, 0], included = batch, distances > MIN_SEPARATION
        included[:, 0] = True
        terms, all_scaled = [], []
        for axis, offsets in enumerate(patches.offsets):
            centres = blobs.centres[near, axis] - blobs.centres[batch, axis, None]
            scaled = (offsets[:, None] - centres[..., None]) / blobs.sigmas[near, axis, None]
            gaussians = np.exp(-(scaled**2) / 2) * (included[..., None] & (np.abs(scaled) < 6))
            all_scaled.append(scaled.astype(np.float32))
            background = np.ones((len(batch), 4, offsets.shape[1]))
            background[:, 1 + axis] = offsets / radii[axis]
            terms.append(np.concatenate([gaussians, background], axis=1, dtype=np.float32))
        window = [
            np.exp(-((offsets / np.float32(sigma)).clip(-6, 6) ** 2) / 2)
            for offsets, sigma in zip(patches.offsets, width, strict=True)
        ]
        yield batch, PatchModel(patches, terms, window, all_scaled)
