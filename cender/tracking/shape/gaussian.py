"""The shape model: one Gaussian over the straightened positions of all identities."""

from dataclasses import dataclass
from functools import cached_property
from math import lgamma

import numpy as np
from scipy.linalg import eigh, lapack
from scipy.spatial.distance import cdist

from cender.core.types import Array
from cender.geometry.midline import MIN_POINTS_FOR_MIDLINE

DEGREES_OF_FREEDOM = 5.0  # of the Student-t that a detection's error follows
MODES = 40  # directions in which the posture varies
# A strong prior and a floor on the noise keep the model from learning its own mistakes.
PRIOR_VOLUMES = 100.0
PRIOR_NOISE = np.diag([0.9, 0.9, 1.17]) ** 2  # µm²
MIN_NOISE = 0.8  # µm
FEW_CURVATURE, FEW_TURN = 0.02, 0.15  # per µm, and radians: how a handful of neurons moves


def apply_matrices(matrices: Array, vectors: Array) -> Array:
    """Multiply each of (M, 3, 3) matrices by its vector in (..., M, 3)."""
    return np.einsum("mab,...mb->...ma", matrices, vectors)


def outlier_weight(squared_distance: Array) -> Array:
    """How much a position counts under the Student-t, by its squared Mahalanobis distance."""
    return (DEGREES_OF_FREEDOM + 3) / (DEGREES_OF_FREEDOM + squared_distance)


def squared_distances(points: Array, centres: Array, covariances: Array) -> Array:
    """(N, M) squared Mahalanobis distances."""
    precisions = np.linalg.inv(covariances)
    pulls = apply_matrices(precisions, centres)
    squares = (points[:, :, None] * points[:, None]).reshape(-1, 9) @ precisions.reshape(-1, 9).T
    return np.maximum(squares - 2 * points @ pulls.T + (pulls * centres).sum(axis=1), 0)


def log_density(squared_distance: Array, covariances: Array) -> Array:
    """Return the log density of the Student-t, per µm³."""
    df = DEGREES_OF_FREEDOM
    scale = lgamma((df + 3) / 2) - lgamma(df / 2) - 1.5 * np.log(df * np.pi)
    volume = np.log(np.linalg.det(covariances)) / 2
    return scale - volume - (df + 3) / 2 * np.log1p(squared_distance / df)


@dataclass(frozen=True)
class ShapeModel:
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

    def whiten(self, positions: Array) -> Array:
        """Return (..., M, 3) offsets from the mean, in units of each identity's noise."""
        return apply_matrices(self._whitening, positions - self.mean)

    def infer_posture(self, white: Array, weights: Array) -> tuple[Array, Array]:
        """Return the posterior mean of a volume's posture, and a square root of its covariance."""
        seen, rank = weights > 0, self.modes.shape[2]
        roots = np.sqrt(weights[seen])[:, None]
        design = (self.white_modes[seen] * roots[..., None]).reshape(-1, rank)
        factor, _ = lapack.dpotrf(design.T @ design + np.eye(rank), lower=True)
        inverse, _ = lapack.dtrtri(factor, lower=True)
        return inverse.T @ (inverse @ (design.T @ (white[seen] * roots).ravel())), inverse.T

    def predict(self, positions: Array, weights: Array) -> tuple[Array, Array]:
        """Predict each identity from the others: (M, 3) centres, and covariances without noise.

        Each identity's own position is left out, or a wrong match would confirm itself.
        """
        white = self.whiten(positions)
        posture, root = self.infer_posture(white, weights)
        spread = (self.white_modes.reshape(-1, len(posture)) @ root).reshape(self.modes.shape)
        leverage = spread @ spread.transpose(0, 2, 1)
        left_out = self.noise_root @ np.linalg.inv(np.eye(3) - weights[:, None, None] * leverage)
        fitted = self.white_modes @ posture - weights[:, None] * apply_matrices(leverage, white)
        covariances = left_out @ leverage @ self.noise_root.transpose(0, 2, 1)
        return self.mean + apply_matrices(left_out, fitted), covariances


def _build_prior(mean: Array) -> tuple[Array, Array]:
    """Return the (3M, 3M) covariance of smooth movement in any worm, and (M, 3, 3) noise."""
    body = mean - mean.mean(axis=0)

    def smooth(height: float, reach: float | list[float]) -> Array:
        return height**2 * np.exp(-cdist(body / reach, body / reach, "sqeuclidean") / 2)

    linear = body * [0.06, 0.1, 0.1]
    tissue = 3.0**2 + linear @ linear.T + smooth(2.5, 35) + smooth(1.2, 14)
    # The animal moves between the slices of one volume, which shifts each in the plane.
    slices = smooth(1.0, [80, 80, 4])
    movement = np.kron(tissue, np.diag([1, 1, 0.5])) + np.kron(slices, np.diag([1, 1, 0]))
    if len(mean) < MIN_POINTS_FOR_MIDLINE:  # they are not straightened, and their axis wobbles
        along, across, _ = body.T
        bend = np.outer(FEW_CURVATURE * (along**2 - np.mean(along**2)) / 2, [0, 1, 0])
        turn = FEW_TURN * np.column_stack([-across, along, 0 * along])
        movement += sum(np.outer(mode, mode) for mode in (bend, turn))
    return movement, np.tile(PRIOR_NOISE, (len(mean), 1, 1))


def _diagonal_blocks(covariance: Array) -> Array:
    """A writable (M, 3, 3) view of the blocks on the diagonal."""
    count = len(covariance) // 3
    return np.einsum("mamb->mab", covariance.reshape(count, 3, count, 3))


def _factorise(covariance: Array, noise: Array) -> tuple[Array, Array]:
    """One step of factor analysis: the modes given the noise, then the noise that they leave."""
    count, size = len(noise), len(covariance)
    root = np.linalg.cholesky(noise)
    whitening, white = np.linalg.inv(root), covariance
    for _ in range(2):
        white = (whitening @ white.T.reshape(count, 3, size)).reshape(size, size)
    values, vectors = eigh(white, subset_by_index=(max(size - MODES, 0), size - 1))
    modes = root @ (vectors * np.sqrt(np.maximum(values - 1, 0))).reshape(count, 3, -1)
    residual = _diagonal_blocks(covariance) - modes @ modes.transpose(0, 2, 1)
    variances, axes = np.linalg.eigh(residual)
    return modes, (axes * np.maximum(variances, MIN_NOISE**2)[:, None]) @ axes.transpose(0, 2, 1)


def _impute(
    shape: ShapeModel, positions: Array, seen: Array, weights: Array
) -> tuple[Array, Array]:
    """The E step: (T, M, 3) offsets with gaps filled in, and the covariance that those lack."""
    flat_modes = shape.modes.reshape(shape.mean.size, -1)
    offsets, uncertainty = np.empty_like(positions), np.zeros((shape.mean.size,) * 2)
    for t, white in enumerate(shape.whiten(positions)):
        posture, root = shape.infer_posture(white, seen[t].astype(float))
        error = white - shape.white_modes @ posture
        damped = error * (seen[t] * np.sqrt(outlier_weight((error**2).sum(axis=1))))[:, None]
        offsets[t] = shape.modes @ posture + apply_matrices(shape.noise_root, damped)
        missing = np.flatnonzero(~np.repeat(seen[t], 3))
        spread = flat_modes[missing] @ root
        uncertainty[np.ix_(missing, missing)] += weights[t] * spread @ spread.T
    _diagonal_blocks(uncertainty)[:] += (weights @ ~seen)[:, None, None] * shape.noise
    return offsets, uncertainty


def fit_shape(positions: Array, seen: Array, weights: Array, steps: int) -> ShapeModel:
    """Fit by EM to (T, M, 3) positions, which count where `seen`, with a weight per volume."""
    total, sightings = weights.sum(), weights @ seen
    mean = np.einsum("tm,tma->ma", weights[:, None] * seen, positions) / sightings[:, None]
    presence = (sightings + 0.8) / (total + 1)
    prior, noise = _build_prior(mean)
    _diagonal_blocks(prior)[:] += noise
    shape = ShapeModel(mean, *_factorise(prior, noise), presence)
    for _ in range(steps):
        offsets, uncertainty = _impute(shape, positions, seen, weights)
        shift = np.average(offsets, axis=0, weights=weights)
        rows = (offsets - shift).reshape(len(weights), -1) * np.sqrt(weights)[:, None]
        scatter = rows.T @ rows + uncertainty
        covariance = (scatter + PRIOR_VOLUMES * prior) / (total - 1 + PRIOR_VOLUMES)
        shape = ShapeModel(shape.mean + shift, *_factorise(covariance, shape.noise), presence)
    return shape
