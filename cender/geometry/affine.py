"""Rigid, similarity and affine maps of (x, y, z). An affine map is a (3, 4) matrix."""

from typing import NamedTuple

import numpy as np

from cender.core.types import Array

IDENTITY = np.eye(3, 4)
MIN_SPREAD = 2.0  # µm; along a direction in which the pairs span less, the map only shifts


class RigidTransform(NamedTuple):
    linear: Array  # (3, 3) a rotation times a scale
    shift: Array

    def __call__(self, positions: Array) -> Array:
        return positions @ self.linear.T + self.shift


def fit_rotation(products: Array) -> Array:
    """Return the best rotation, given the (3, 3) sum of target × source products (Kabsch 1976)."""
    left, _, right = np.linalg.svd(products)
    return (left * [1, 1, np.sign(np.linalg.det(left @ right))]) @ right


def fit_rigid(
    sources: Array, targets: Array, weights: Array, max_scale: float = 1
) -> RigidTransform:
    """Fit all (S, T) weighted pairs by least squares, scaling by at most `max_scale` either way."""
    source_weights = weights.sum(axis=1)
    source_centre = np.average(sources, axis=0, weights=source_weights)
    target_centre = np.average(targets, axis=0, weights=weights.sum(axis=0))
    sources, targets = sources - source_centre, targets - target_centre
    rotation = fit_rotation(products := (weights @ targets).T @ sources)
    spread = max(source_weights @ (sources**2).sum(axis=1), np.finfo(float).tiny)
    linear = np.clip((rotation * products).sum() / spread, 1 / max_scale, max_scale) * rotation
    return RigidTransform(linear, target_centre - linear @ source_centre)


def find_principal_axes(centred: Array) -> Array:
    """Return the axes as columns, from the greatest spread to the least, with arbitrary signs."""
    return np.linalg.eigh(centred.T @ centred)[1][:, ::-1]


def to_principal_axes(positions: Array) -> Array:
    """Centre (N, 3) points, and turn them so that they spread most along x and least along z."""
    centred = positions - positions.mean(axis=0)
    axes = find_principal_axes(centred)
    return centred @ (axes * [1, 1, np.sign(np.linalg.det(axes))])


def apply_affine(transform: Array, positions: Array) -> Array:
    return positions @ transform[:, :3].T + transform[:, 3]


def fit_affine(sources: Array, targets: Array, start: Array = IDENTITY) -> Array:
    """Fit by least squares. Directions that the pairs do not span keep the map of `start`."""
    middle, errors = sources.mean(axis=0), targets - apply_affine(start, sources)
    weights, spreads, directions = np.linalg.svd(sources - middle, full_matrices=False)
    known = spreads > MIN_SPREAD * np.sqrt(len(sources))
    linear = (errors.T @ weights[:, known] / spreads[known]) @ directions[known]
    return start + np.column_stack([linear, errors.mean(axis=0) - linear @ middle])


def measure_residuals(transform: Array, sources: Array, targets: Array) -> Array:
    return np.linalg.norm(apply_affine(transform, sources) - targets, axis=1)


def fit_affine_robustly(sources: Array, targets: Array, start: Array) -> Array:
    transform = fit_affine(sources, targets, start)
    for _ in range(3):
        errors = measure_residuals(transform, sources, targets)
        kept = errors <= 2 * np.median(errors)
        transform = fit_affine(sources[kept], targets[kept], start)
    return transform


def fit_similarity(sources: Array, targets: Array, weights: Array) -> Array:
    """Fit a rotation and a shift, with the scale that makes the spreads equal. It never mirrors."""
    shares = weights / weights.sum()
    moving, fixed = sources - shares @ sources, targets - shares @ targets
    scale = np.sqrt(((shares @ fixed**2).sum() + 1e-9) / ((shares @ moving**2).sum() + 1e-9))
    linear = scale * fit_rotation(fixed.T @ (moving * shares[:, None]))
    return np.column_stack([linear, shares @ targets - linear @ (shares @ sources)])
