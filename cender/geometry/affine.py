"""Affine maps of (x, y, z), as 3 rows of 4."""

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
    """From the (3, 3) sum of each centred target times its centred source (Kabsch 1976)."""
    left, _, right = np.linalg.svd(products)
    return (left * [1, 1, np.sign(np.linalg.det(left @ right))]) @ right


def fit_rigid(
    sources: Array, targets: Array, weights: Array, most_scale: float = 1
) -> RigidTransform:
    """Least squares over all (S, T) weighted pairs, scaling by at most this factor either way."""
    of_sources, of_targets = weights.sum(axis=1), weights.sum(axis=0)
    source_centre = np.average(sources, axis=0, weights=of_sources)
    target_centre = np.average(targets, axis=0, weights=of_targets)
    sources, targets = sources - source_centre, targets - target_centre
    rotation = fit_rotation(products := (weights @ targets).T @ sources)
    spread = max(of_sources @ (sources**2).sum(axis=1), np.finfo(float).tiny)
    linear = np.clip((rotation * products).sum() / spread, 1 / most_scale, most_scale) * rotation
    return RigidTransform(linear, target_centre - linear @ source_centre)


def find_principal_axes(centred: Array) -> Array:
    """As columns, from the greatest spread to the least. Their signs are arbitrary."""
    return np.linalg.eigh(centred.T @ centred)[1][:, ::-1]


def to_principal_axes(positions: Array) -> Array:
    """(N, 3) points centred, and turned so that they spread most along x and least along z."""
    centred = positions - positions.mean(axis=0)
    axes = find_principal_axes(centred)
    return centred @ (axes * [1, 1, np.sign(np.linalg.det(axes))])


def apply_affine(transform: Array, positions: Array) -> Array:
    return positions @ transform[:, :3].T + transform[:, 3]


def fit_affine(sources: Array, targets: Array, start: Array = IDENTITY) -> Array:
    """Least squares; `start` settles what the pairs leave open, as beads on a slide do depth."""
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
    """The turn and shift that fit best, with the scale that makes the spreads equal. No mirror."""
    shares = weights / weights.sum()
    own, other = sources - shares @ sources, targets - shares @ targets
    scale = np.sqrt(((shares @ other**2).sum() + 1e-9) / ((shares @ own**2).sum() + 1e-9))
    linear = scale * fit_rotation(other.T @ (own * shares[:, None]))
    return np.column_stack([linear, shares @ targets - linear @ (shares @ sources)])
