"""Affine maps of (x, y, z), as 3 rows of 4."""

import numpy as np

from cender.core.types import Array
from cender.geometry.rigid import best_rotation

IDENTITY = np.eye(3, 4)
LEAST_SPREAD = 2.0  # µm; along a direction in which the pairs span less, the map only shifts


def applied(transform: Array, positions: Array) -> Array:
    return positions @ transform[:, :3].T + transform[:, 3]


def fitted_to_pairs(sources: Array, targets: Array, start: Array = IDENTITY) -> Array:
    """Least squares; `start` settles what the pairs leave open, as beads on a slide do depth."""
    middle, errors = sources.mean(axis=0), targets - applied(start, sources)
    weights, spreads, directions = np.linalg.svd(sources - middle, full_matrices=False)
    known = spreads > LEAST_SPREAD * np.sqrt(len(sources))
    linear = (errors.T @ weights[:, known] / spreads[known]) @ directions[known]
    return start + np.column_stack([linear, errors.mean(axis=0) - linear @ middle])


def misfits(transform: Array, sources: Array, targets: Array) -> Array:
    return np.linalg.norm(applied(transform, sources) - targets, axis=1)


def fitted_robustly(sources: Array, targets: Array, start: Array) -> Array:
    transform = fitted_to_pairs(sources, targets, start)
    for _ in range(3):
        errors = misfits(transform, sources, targets)
        kept = errors <= 2 * np.median(errors)
        transform = fitted_to_pairs(sources[kept], targets[kept], start)
    return transform


def similarity(sources: Array, targets: Array, weights: Array) -> Array:
    """The turn and shift that fit best, with the scale that makes the spreads equal. No mirror."""
    shares = weights / weights.sum()
    own, other = sources - shares @ sources, targets - shares @ targets
    scale = np.sqrt(((shares @ other**2).sum() + 1e-9) / ((shares @ own**2).sum() + 1e-9))
    linear = scale * best_rotation(other.T @ (own * shares[:, None]))
    return np.column_stack([linear, shares @ targets - linear @ (shares @ sources)])
