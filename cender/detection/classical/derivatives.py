"""Derivatives of an image at chosen voxels. A single plane has the 2D forms."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from cender.core.types import Array, VoxelSize

VOXELS_PER_BATCH = 250_000  # each takes some 400 bytes


def map_derivatives(
    measure: Callable[[Array, Array], Array], image: Array, voxel: VoxelSize, mask: Array
) -> Array:
    """A measure of (M, D) gradients and (M, D, D) Hessians per µm, for the voxels in the mask."""
    padded, at = np.pad(image, 1, mode="edge"), np.flatnonzero(np.pad(mask, 1))
    parts = np.array_split(at, len(at) // VOXELS_PER_BATCH + 1)
    return np.concatenate([measure(*_derivatives(padded, voxel, part)) for part in parts])


def _derivatives(padded: Array, voxel: VoxelSize, at: Array) -> tuple[Array, Array]:
    """Along x, y and perhaps z."""
    values, dimensions = padded.ravel(), 2 if len(padded) == 3 else 3
    strides = [1, padded.shape[2], padded.shape[2] * padded.shape[1]][:dimensions]
    gradient = np.empty((len(at), dimensions))
    hessian = np.empty((len(at), dimensions, dimensions))
    for axis, stride in enumerate(strides):
        before, after = values[at - stride], values[at + stride]
        gradient[:, axis] = (after - before) / 2
        hessian[:, axis, axis] = (after - values[at]) + (before - values[at])
    for (i, one), (j, other) in combinations(enumerate(strides), 2):
        along = values[at + one + other] + values[at - one - other]
        against = values[at + one - other] + values[at - one + other]
        hessian[:, i, j] = hessian[:, j, i] = (along - against) / 4
    steps = np.array(voxel[:dimensions])
    return gradient / steps, hessian / np.outer(steps, steps)


def smaller_curvature(gradient: Array, hessian: Array) -> Array:
    """The smaller principal curvature of the iso-intensity surface: 1 / r around a bright point.

    It is 0 where there is no gradient, and so no surface.
    """
    slope = np.linalg.norm(gradient, axis=1)
    slope[slope == 0] = np.inf
    normal = gradient / slope[:, None]
    tangent = np.eye(gradient.shape[1]) - normal[:, :, None] * normal[:, None]
    # The principal curvatures are this matrix's eigenvalues, beside a 0 for the normal.
    bending = -tangent @ hessian @ tangent / slope[:, None, None]
    total = np.einsum("mii->m", bending)
    if gradient.shape[1] == 2:
        return total
    squares = np.einsum("mij,mij->m", bending, bending)
    return (total - np.sqrt(np.maximum(2 * squares - total**2, 0))) / 2
