"""Fitting the shape model by EM, to volumes in which some identities are missing."""

import numpy as np
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

from cender.core.types import Array
from cender.identity.shape import Shape, outlier_weight, transformed

MODES = 40
# A strong prior and a floor on the noise keep the model from learning its own mistakes.
PRIOR_VOLUMES = 100.0
PRIOR_NOISE = np.diag([0.9, 0.9, 1.17]) ** 2
LEAST_NOISE = 0.8


def _prior(mean: Array) -> tuple[Array, Array]:
    """The (3M, 3M) covariance of smooth movement in any worm, and (M, 3, 3) noise."""
    body = mean - mean.mean(axis=0)

    def smooth(height: float, reach: float | list[float]) -> Array:
        return height**2 * np.exp(-cdist(body / reach, body / reach, "sqeuclidean") / 2)

    linear = body * [0.06, 0.1, 0.1]
    tissue = 3.0**2 + linear @ linear.T + smooth(2.5, 35) + smooth(1.2, 14)
    # The animal moves between the slices of one volume, which shifts each in the plane.
    slices = smooth(1.0, [80, 80, 4])
    movement = np.kron(tissue, np.diag([1, 1, 0.5])) + np.kron(slices, np.diag([1, 1, 0]))
    return movement, np.tile(PRIOR_NOISE, (len(mean), 1, 1))


def _own_blocks(covariance: Array) -> Array:
    """A writable (M, 3, 3) view of the blocks on the diagonal."""
    count = len(covariance) // 3
    return np.einsum("mamb->mab", covariance.reshape(count, 3, count, 3))


def _factored(covariance: Array, noise: Array) -> tuple[Array, Array]:
    """One step of factor analysis: the modes given the noise, then the noise that they leave."""
    count, size = len(noise), len(covariance)
    root = np.linalg.cholesky(noise)
    whitening, white = np.linalg.inv(root), covariance
    for _ in range(2):
        white = (whitening @ white.T.reshape(count, 3, size)).reshape(size, size)
    values, vectors = eigh(white, subset_by_index=(max(size - MODES, 0), size - 1))
    modes = root @ (vectors * np.sqrt(np.maximum(values - 1, 0))).reshape(count, 3, -1)
    variances, axes = np.linalg.eigh(_own_blocks(covariance) - modes @ modes.transpose(0, 2, 1))
    return modes, (axes * np.maximum(variances, LEAST_NOISE**2)[:, None]) @ axes.transpose(0, 2, 1)


def _completed(shape: Shape, positions: Array, seen: Array, weights: Array) -> tuple[Array, Array]:
    """The E step: (T, M, 3) offsets with gaps filled in, and the covariance that those lack."""
    flat_modes = shape.modes.reshape(shape.mean.size, -1)
    offsets, doubt = np.empty_like(positions), np.zeros((shape.mean.size,) * 2)
    for t, white in enumerate(shape.whitened(positions)):
        posture, root = shape.posture(white, seen[t].astype(float))
        error = white - shape.white_modes @ posture
        damped = error * (seen[t] * np.sqrt(outlier_weight((error**2).sum(axis=1))))[:, None]
        offsets[t] = shape.modes @ posture + transformed(shape.noise_root, damped)
        missing = np.flatnonzero(~np.repeat(seen[t], 3))
        spread = flat_modes[missing] @ root
        doubt[np.ix_(missing, missing)] += weights[t] * spread @ spread.T
    _own_blocks(doubt)[:] += (weights @ ~seen)[:, None, None] * shape.noise
    return offsets, doubt


def fit_shape(positions: Array, seen: Array, weights: Array, steps: int) -> Shape:
    """From (T, M, 3) positions, which count where `seen`, and a weight for each volume."""
    total, sightings = weights.sum(), weights @ seen
    mean = np.einsum("tm,tma->ma", weights[:, None] * seen, positions) / sightings[:, None]
    presence = (sightings + 0.8) / (total + 1)
    prior, noise = _prior(mean)
    _own_blocks(prior)[:] += noise
    shape = Shape(mean, *_factored(prior, noise), presence)
    for _ in range(steps):
        offsets, doubt = _completed(shape, positions, seen, weights)
        shift = np.average(offsets, axis=0, weights=weights)
        rows = (offsets - shift).reshape(len(weights), -1) * np.sqrt(weights)[:, None]
        covariance = (rows.T @ rows + doubt + PRIOR_VOLUMES * prior) / (total - 1 + PRIOR_VOLUMES)
        shape = Shape(shape.mean + shift, *_factored(covariance, shape.noise), presence)
    return shape
