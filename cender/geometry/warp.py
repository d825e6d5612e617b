"""A smooth map between two postures of one animal, fitted to the points that they share.

It is a turn in the image plane and a shift, plus a Gaussian process for the bending of the tissue.
Each point may also wander by itself.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from cender.core.kernels import kernel
from cender.core.types import Array

# How far the tissue moves, and the distance over which it moves together; all µm.
BENDS = ((12.0, 60.0), (2.0, 22.0), (0.7, 9.0))
# The animal moves while a volume is scanned, which shifts each slice within its plane.
SLICE_SHIFT, SLICES_TOGETHER = 0.8, 6.0
DEPTH_SHARE = 0.5  # of that movement, along z
ROBUST_ROUNDS = 2
DEGREES_OF_FREEDOM = 4.0  # of the Student-t that discounts a point far from its expected place
PLANE, DEPTH = slice(0, 2), slice(2, 3)
IGNORED = 1e6  # µm²; the variance of a position that says nothing


def tissue_covariance(first: Array, second: Array) -> tuple[Array, Array]:
    """Return the covariance of two sets of points' movement: in the plane, and along z."""
    squares = cdist(first, second, "sqeuclidean")
    bends = np.zeros_like(squares)
    for height, reach in BENDS:
        bends += height**2 * np.exp(squares / (-2 * reach**2))
    deep = (first[:, 2:] - second[:, 2]) ** 2
    return bends + SLICE_SHIFT**2 * np.exp(deep / (-2 * SLICES_TOGETHER**2)), DEPTH_SHARE**2 * bends


def turn(points: Array, rotation: complex | Array) -> Array:
    """Turn (N, 3) points about the z axis, by complex numbers of length 1."""
    plane = (points[:, 0] + 1j * points[:, 1]) * rotation
    return np.column_stack([plane.real, plane.imag, points[:, 2]])


def _fit_rigid(source: Array, target: Array, weights: Array) -> tuple[complex, Array]:
    centres = [np.average(points, 0, weights) for points in (source, target)]
    before, after = (
        (p - c)[:, :2] @ [1, 1j] for p, c in zip((source, target), centres, strict=True)
    )
    rotation = complex(np.exp(1j * np.angle((weights * before.conj() * after).sum())))
    return rotation, centres[1] - turn(centres[0][None], rotation)[0]


@kernel
def _invert_root(matrix: Array) -> Array:
    """Return the inverse of the upper Cholesky factor. SciPy's would block the other threads."""
    size = len(matrix)
    root, inverse = np.zeros((size, size)), np.zeros((size, size))
    for k in range(size):
        row = root[k]
        for m in range(k + 1):
            other, rest = root[m], matrix[k, m]
            for j in range(m):
                rest -= row[j] * other[j]
            row[m] = rest / other[m] if m < k else np.sqrt(rest)
        for m in range(k + 1):
            known, solved, rest = row[m:k], inverse[m, m:k], 1.0 * (m == k)
            for j in range(k - m):
                rest -= known[j] * solved[j]
            inverse[m, k] = rest / row[k]
    return inverse


def _solve(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """Solve with a positive definite matrix, and return the diagonal of its inverse too."""
    root = _invert_root(matrix)
    return root @ (root.T @ rhs), np.einsum("nk,nk->n", root, root)[:, None]


@dataclass(frozen=True)
class Warp:
    source: Array  # (N, 3)
    rotation: complex
    shift: Array  # (3,)
    forces: Array  # (N, 3) with which each point pulls the tissue
    expected: Array  # (N, 3) where the other points put each one
    uncertainty: Array  # (N, 3) the variance of that, without the point's own wandering

    def __call__(self, points: Array) -> Array:
        plane, depth = tissue_covariance(points, self.source)
        bends = np.hstack([plane @ self.forces[:, PLANE], depth @ self.forces[:, DEPTH]])
        return turn(points, self.rotation) + self.shift + bends

    def surprise(self, target: Array, variances: Array) -> Array:
        """Return each target's squared distance from its expected place, in standard deviations."""
        return ((target - self.expected) ** 2 / (self.uncertainty + variances)).sum(axis=1)

    def discount(self, target: Array, variances: Array) -> Array:
        """Return the factor, from 1 up, by which a Student-t widens each target's variance."""
        squares = self.surprise(target, variances)
        return np.fmax((DEGREES_OF_FREEDOM + squares) / (DEGREES_OF_FREEDOM + 3), 1)


class WarpFitter:
    """Fits warps from one set of (N, 3) points, whose covariance is computed once."""

    def __init__(self, source: Array) -> None:
        self.source, self._covariances = source, tissue_covariance(source, source)

    def fit(self, target: Array, variances: Array) -> Warp:
        """`variances` is (N, 3), and equal along x and y. A target that is NaN is unknown."""
        known = ~np.isnan(target[:, 0])
        variances = np.where(known[:, None], np.minimum(variances, IGNORED), IGNORED)
        rotation, shift = _fit_rigid(self.source[known], target[known], 1 / variances[known, 0])
        rigid = turn(self.source, rotation) + shift
        offsets = np.nan_to_num(target - rigid)
        forces, stiffness = np.empty_like(offsets), np.empty_like(offsets)
        for axes, covariance in zip((PLANE, DEPTH), self._covariances, strict=True):
            noisy = covariance + np.diag(variances[:, axes.start])
            forces[:, axes], stiffness[:, axes] = _solve(noisy, offsets[:, axes])
        expected = rigid + offsets - forces / stiffness
        uncertainty = (1 / stiffness - variances).clip(0)
        return Warp(self.source, rotation, shift, forces, expected, uncertainty)

    def measure_headings(self, warp: Warp) -> Array:
        """Return how the tissue is turned at each point, as complex numbers of length 1."""
        stretch = warp.rotation + self._slopes @ warp.forces[:, PLANE] @ [1, 1j]
        return np.exp(1j * np.angle(stretch))

    @cached_property
    def _slopes(self) -> Array:
        step = np.array([0.5, 0, 0])
        ahead, behind = (tissue_covariance(self.source + s, self.source)[0] for s in (step, -step))
        return ahead - behind

    def fit_robustly(self, target: Array, variances: Array) -> Warp:
        """Fit as `fit` does, but discount targets that the others belie."""
        warp = self.fit(target, 4 * variances)
        for _ in range(ROBUST_ROUNDS):
            inflation = warp.discount(target, variances) ** 2
            warp = self.fit(target, variances * inflation[:, None])
        return warp
