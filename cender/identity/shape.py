"""The shape model: one Gaussian over the straightened positions of all identities."""

from dataclasses import dataclass
from functools import cached_property
from math import lgamma

import numpy as np
from scipy.linalg import lapack

from cender.core.types import Array

TAILS = 5.0  # degrees of freedom of the Student-t that a detection's error follows


def transformed(matrices: Array, vectors: Array) -> Array:
    """Each of (M, 3, 3) matrices times its own vector in (..., M, 3)."""
    return np.einsum("mab,...mb->...ma", matrices, vectors)


def outlier_weight(squared_distance: Array) -> Array:
    """How much a position counts under the Student-t, by its squared Mahalanobis distance."""
    return (TAILS + 3) / (TAILS + squared_distance)


def squared_distances(points: Array, centres: Array, covariances: Array) -> Array:
    """(N, M) squared Mahalanobis distances."""
    precisions = np.linalg.inv(covariances)
    pulls = transformed(precisions, centres)
    squares = (points[:, :, None] * points[:, None]).reshape(-1, 9) @ precisions.reshape(-1, 9).T
    return np.maximum(squares - 2 * points @ pulls.T + (pulls * centres).sum(axis=1), 0)


def log_density(squared_distance: Array, covariances: Array) -> Array:
    """Of the Student-t, per µm³."""
    scale = lgamma((TAILS + 3) / 2) - lgamma(TAILS / 2) - 1.5 * np.log(TAILS * np.pi)
    volume = np.log(np.linalg.det(covariances)) / 2
    return scale - volume - (TAILS + 3) / 2 * np.log1p(squared_distance / TAILS)


@dataclass(frozen=True)
class Shape:
    """Positions are `mean` + `modes` @ a standard normal posture + each identity's own `noise`."""

    mean: Array  # (M, 3)
    modes: Array  # (M, 3, R)
    noise: Array  # (M, 3, 3) covariances
    presence: Array  # (M,) share of the volumes in which the identity is detected

    @cached_property
    def noise_root(self) -> Array:
        return np.linalg.cholesky(self.noise)

    @cached_property
    def _whitening(self) -> Array:
        return np.linalg.inv(self.noise_root)

    @cached_property
    def white_modes(self) -> Array:
        return self._whitening @ self.modes

    def whitened(self, positions: Array) -> Array:
        """(..., M, 3) offsets from the mean, in units of each identity's noise."""
        return transformed(self._whitening, positions - self.mean)

    def posture(self, white: Array, weights: Array) -> tuple[Array, Array]:
        """The posterior mean of a volume's posture, and a square root of its covariance."""
        seen, rank = weights > 0, self.modes.shape[2]
        roots = np.sqrt(weights[seen])[:, None]
        design = (self.white_modes[seen] * roots[..., None]).reshape(-1, rank)
        factor, _ = lapack.dpotrf(design.T @ design + np.eye(rank), lower=True)
        inverse, _ = lapack.dtrtri(factor, lower=True)
        return inverse.T @ (inverse @ (design.T @ (white[seen] * roots).ravel())), inverse.T

    def predict(self, positions: Array, weights: Array) -> tuple[Array, Array]:
        """Where the other identities put each one: (M, 3) centres, and covariances without noise.

        Each identity's own position is left out, or a wrong match would confirm itself.
        """
        white = self.whitened(positions)
        posture, root = self.posture(white, weights)
        spread = (self.white_modes.reshape(-1, len(posture)) @ root).reshape(self.modes.shape)
        leverage = spread @ spread.transpose(0, 2, 1)
        left_out = self.noise_root @ np.linalg.inv(np.eye(3) - weights[:, None, None] * leverage)
        fitted = self.white_modes @ posture - weights[:, None] * transformed(leverage, white)
        covariances = left_out @ leverage @ self.noise_root.transpose(0, 2, 1)
        return self.mean + transformed(left_out, fitted), covariances
