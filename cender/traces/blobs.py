"""Bright objects as Gaussian blobs, and a linear model of the voxels around each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from cender.core.types import Array, VoxelSize
from cender.geometry.affine import apply_affine
from cender.traces.compiled_fits import MAX_GAUSSIANS, MAX_SIGMAS
from cender.traces.patches import Patches, get_batch_size

MIN_SEPARATION = 1.3  # sigmas within which two centres cannot be told apart
# In a nucleus's sigmas. Haze is flat enough only close by, so the fit's weights fall off soon.
PATCH_RADII = np.array([3.3, 3.3, 2.3])
WINDOW_SIGMA = 1.7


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
    windows: Sequence[Array]  # (N, length) for x, y and z: the weight of each voxel in the fit
    centres: Array  # (N, K, 3) of the Gaussians from the patch's centre; the blob's own is first
    sigmas: Array  # (N, K, 3)
    included: Array  # (N, K) whether each Gaussian is a term
    radii: Array  # (3,) over which the plane's slopes rise by 1

    def to_arguments(self) -> tuple[Any, ...]:
        """Return what the kernels take."""
        patches, gaussians = self.patches, (self.centres, self.sigmas, self.included)
        axes = tuple(patches.offsets), tuple(self.windows)
        return patches.values, patches.noise, *axes, *gaussians, self.radii


def build_patch_models(
    volume: Array, voxel: VoxelSize, blobs: Blobs, rows: Array, min_radii: Array | float = 0.0
) -> Iterator[tuple[Array, PatchModel]]:
    """Yield batches of `rows`, each with the model of its blobs' patches."""
    radii = np.maximum(np.maximum(PATCH_RADII * blobs.typical, min_radii), voxel)
    width = WINDOW_SIGMA * np.maximum(blobs.typical, 0.6 * np.array(voxel))
    tree = KDTree(blobs.centres / blobs.typical)
    ranks = range(1, min(MAX_GAUSSIANS, tree.n) + 1)
    batch_size = get_batch_size(volume.shape, voxel, radii)
    for start in range(0, len(rows), batch_size):
        batch = rows[start : start + batch_size]
        patches = Patches.around(volume, voxel, blobs.centres[batch], radii)
        distances, near = tree.query(tree.data[batch], ranks)
        near[:, 0], included = batch, distances > MIN_SEPARATION
        included[:, 0] = True
        windows = [
            np.exp(-((offsets / np.float32(sigma)).clip(-MAX_SIGMAS, MAX_SIGMAS) ** 2) / 2)
            for offsets, sigma in zip(patches.offsets, width, strict=True)
        ]
        centres = blobs.centres[near] - blobs.centres[batch, None]
        yield batch, PatchModel(patches, windows, centres, blobs.sigmas[near], included, radii)
