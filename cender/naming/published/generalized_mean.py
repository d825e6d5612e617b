"""Generalized-mean alignment: the loss of Eq. 4, over the deformation of Eqs. 5 and 6."""

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from cender.core.types import Array
from cender.geometry.affine import fit_rigid
from cender.naming.published.settings import GeneralizedMeanSettings

RIGID_STEPS, TOLERANCE = 40, 0.02  # µm that a point moves in a step


def gaussian_basis(positions: Array, centres: Array, width: float) -> Array:
    """Return the (N, M) Gaussians of Eq. 6, which weight the (M, 3) displacements."""
    return np.exp(-cdist(positions, centres, "sqeuclidean") / (2 * width**2))


def generalized_mean(
    positions: Array, atlas: Array, weights: Array, gamma: float, softening: float
) -> tuple[float, Array]:
    """Return Eq. 4, and (N, K) springs: its gradient is that of spring × distance² / 2.

    Each row of `weights` is the paper's δ over its sum. Distances are never below `softening`.
    """
    squares = cdist(positions, atlas, "sqeuclidean") + softening**2
    # Multiplying is several times faster than a general power.
    powers = 1 / (squares * squares * squares) if gamma == -6 else squares ** (gamma / 2)
    powers *= weights
    totals = powers.sum(axis=1, keepdims=True)
    means = totals ** (1 / gamma)
    return means.sum(), powers / squares * (means / totals)


def align_rigidly(
    positions: Array, atlas: Array, weights: Array, settings: GeneralizedMeanSettings
) -> tuple[float, Array]:
    """Return the loss and positions after turning and shifting. Scaling would shrink to a dot."""
    for softening in settings.softening:
        for _ in range(RIGID_STEPS):
            # The loss is concave in the squared distances, so relaxing the springs lowers it.
            loss, springs = generalized_mean(positions, atlas, weights, settings.gamma, softening)
            previous, positions = positions, fit_rigid(positions, atlas, springs)(positions)
            if np.abs(positions - previous).max() < TOLERANCE * softening:
                break
    return loss, positions


def _sample_farthest(positions: Array, count: int) -> Array:
    """Choose `count` of the points, each as far as can be from those before it."""
    distances = cdist(positions, positions)
    chosen = [distances.sum(axis=1).argmax()]
    while len(chosen) < min(count, len(positions)):
        chosen.append(distances[chosen].min(axis=0).argmax())
    return positions[chosen]


class Deformation:
    """Eq. 6 and a shift, as one vector: log σ, the shift, displacements d, then centres r."""

    def __init__(
        self, positions: Array, atlas: Array, weights: Array, settings: GeneralizedMeanSettings
    ) -> None:
        self.positions, self.atlas, self.weights = positions, atlas, weights
        self.settings = settings
        centres = _sample_farthest(positions, settings.centres)
        self.start = np.concatenate([np.zeros(4 + centres.size), centres.ravel()])

    def _unpack(self, vector: Array) -> tuple[float, Array, Array, Array]:
        displacements, centres = vector[4:].reshape(2, -1, 3)
        # In these units σ changes about as fast as the other lengths do.
        width = self.settings.width * np.exp(vector[0] / self.settings.width)
        return width, vector[1:4], displacements, centres

    def apply(self, vector: Array) -> Array:
        width, shift, displacements, centres = self._unpack(vector)
        basis = gaussian_basis(self.positions, centres, width)
        return self.positions + shift + basis @ displacements

    def loss(self, vector: Array, softening: float) -> tuple[float, Array]:
        """Return Eq. 4 plus a penalty on the displacements, and the gradient of that."""
        width, shift, displacements, centres = self._unpack(vector)
        squares = cdist(self.positions, centres, "sqeuclidean") / width**2
        basis = np.exp(-np.minimum(squares / 2, 50))
        moved = self.positions + shift + basis @ displacements
        gamma, stiffness = self.settings.gamma, self.settings.stiffness * len(moved) / len(centres)
        loss, springs = generalized_mean(moved, self.atlas, self.weights, gamma, softening)
        by_moved = springs.sum(axis=1, keepdims=True) * moved - springs @ self.atlas
        by_log_basis = basis * (by_moved @ displacements.T)
        by_centres = by_log_basis.T @ self.positions - by_log_basis.sum(axis=0)[:, None] * centres
        gradient = [
            [(by_log_basis * squares).sum() / self.settings.width],
            by_moved.sum(axis=0),
            (basis.T @ by_moved + stiffness * displacements).ravel(),
            by_centres.ravel() / width**2,
        ]
        return loss + stiffness / 2 * (displacements**2).sum(), np.concatenate(gradient)


def align_deformably(
    positions: Array, atlas: Array, weights: Array, settings: GeneralizedMeanSettings
) -> tuple[float, Array]:
    """Return the loss and the positions after the paper's "GM Realistic"."""
    deformation = Deformation(positions, atlas, weights, settings)
    vector, options = deformation.start, {"maxiter": settings.steps}
    for softening in settings.softening:
        fit = minimize(deformation.loss, vector, (softening,), "L-BFGS-B", True, options=options)
        vector = fit.x
    return fit.fun, deformation.apply(vector)
