"""How three values of each named cell, its position or its colour, vary between animals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import gammaln

from cender.core.types import Array

T_DEGREES = 5.0  # of the Student-t errors
LOG_SCALE = gammaln((T_DEGREES + 3) / 2) - gammaln(T_DEGREES / 2) - 1.5 * np.log(T_DEGREES * np.pi)


def robust_weights(squares: Array) -> Array:
    """Return the weight of an observation at a squared Mahalanobis distance, under Student's t."""
    return (T_DEGREES + 3) / (T_DEGREES + squares)


def _matvec(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


@dataclass(frozen=True)
class CellDistributions:
    """A Student-t distribution for the position or colour of each of K cells in one animal."""

    mean: Array  # (K, 3)
    scatter: Array  # (K, 3, 3)

    @cached_property
    def precision(self) -> Array:
        return np.linalg.inv(self.scatter)

    def squared_distances(self, values: Array) -> Array:
        """Return the (N, K) squared Mahalanobis distances of (N, 3) values from every cell."""
        weighted = _matvec(self.precision, self.mean)
        products = (values[:, :, None] * values[:, None]).reshape(-1, 9)
        quadratic = products @ self.precision.reshape(-1, 9).T - 2 * values @ weighted.T
        return np.maximum(quadratic + (weighted * self.mean).sum(axis=1), 0)

    def paired_squares(self, values: Array) -> Array:
        """Return the same for (..., K, 3) values, each from its own cell only."""
        return (_matvec(self.precision, values - self.mean) * (values - self.mean)).sum(axis=-1)

    def log_density(self, squares: Array) -> Array:
        peak = LOG_SCALE - 0.5 * np.linalg.slogdet(self.scatter)[1]
        return peak - (T_DEGREES + 3) / 2 * np.log1p(squares / T_DEGREES)

    def widen(self, variance: float) -> Self:
        return type(self)(self.mean, self.scatter + variance * np.eye(3))


@dataclass(frozen=True)
class Variation:
    """A factor model: the mean, plus modes that move many cells together, plus each one's noise."""

    mean: Array  # (K, 3)
    modes: Array  # (K, 3, R) at one standard deviation, the largest first
    noise: Array  # (K, 3, 3)

    @cached_property
    def _whitening(self) -> Array:
        return np.linalg.inv(np.linalg.cholesky(self.noise))

    @cached_property
    def _white_modes(self) -> Array:
        return self._whitening @ self.modes

    def prior(self) -> CellDistributions:
        return CellDistributions(self.mean, self.noise + self.modes @ self.modes.swapaxes(1, 2))

    def truncate(self, count: int) -> Self:
        """Keep the first `count` modes, and treat the others as noise."""
        rest = self.modes[..., count:]
        return type(self)(self.mean, self.modes[..., :count], self.noise + rest @ rest.mT)

    def _posterior(self, values: Array, weights: Array) -> tuple[Array, Array]:
        """Return the modes' coefficients, and the inverse Cholesky factor of their precision."""
        count, roots = self.modes.shape[2], np.sqrt(weights)
        design = (self._white_modes * roots[:, None, None]).reshape(-1, count)
        offsets = _matvec(self._whitening, values - self.mean) * roots[:, None]
        factor = np.linalg.cholesky(np.eye(count) + design.T @ design)
        root = solve_triangular(factor, np.eye(count), lower=True, check_finite=False)
        return root.T @ (root @ (design.T @ offsets.ravel())), root

    def denoise(self, values: Array, weights: Array) -> Array:
        """Return an animal's (K, 3) values without noise. A cell of weight 0 was not seen."""
        return self.mean + self.modes @ self._posterior(values, weights)[0]

    def predict_from_others(self, values: Array, weights: Array) -> CellDistributions:
        """Predict each cell from all the others, so that a wrong match cannot confirm itself."""
        coefficients, root = self._posterior(values, weights)
        spread = (self.modes.reshape(-1, len(root)) @ root.T).reshape(self.modes.shape)
        covariance = spread @ spread.mT
        leverage = covariance @ (self._whitening.mT @ self._whitening * weights[:, None, None])
        undo = np.linalg.inv(np.eye(3) - leverage)
        offsets = _matvec(undo, self.modes @ coefficients - _matvec(leverage, values - self.mean))
        return CellDistributions(self.mean + offsets, self.noise + undo @ covariance)
