"""Turning, shifting and scaling a cloud onto another, never with a reflection."""

from typing import NamedTuple

import numpy as np

from cender.core.types import Array


class Motion(NamedTuple):
    linear: Array  # (3, 3) a rotation times a scale
    shift: Array

    def __call__(self, positions: Array) -> Array:
        return positions @ self.linear.T + self.shift


def best_rotation(products: Array) -> Array:
    """From the (3, 3) sum of each centred target times its centred source (Kabsch 1976)."""
    left, _, right = np.linalg.svd(products)
    return (left * [1, 1, np.sign(np.linalg.det(left @ right))]) @ right


def best_motion(sources: Array, targets: Array, weights: Array, most_scale: float = 1) -> Motion:
    """Least squares over all (S, T) weighted pairs, scaling by at most this factor either way."""
    of_sources, of_targets = weights.sum(axis=1), weights.sum(axis=0)
    source_centre = np.average(sources, axis=0, weights=of_sources)
    target_centre = np.average(targets, axis=0, weights=of_targets)
    sources, targets = sources - source_centre, targets - target_centre
    rotation = best_rotation(products := (weights @ targets).T @ sources)
    spread = max(of_sources @ (sources**2).sum(axis=1), np.finfo(float).tiny)
    linear = np.clip((rotation * products).sum() / spread, 1 / most_scale, most_scale) * rotation
    return Motion(linear, target_centre - linear @ source_centre)


def principal_axes(centred: Array) -> Array:
    """As columns, from the greatest spread to the least. Their signs are arbitrary."""
    return np.linalg.eigh(centred.T @ centred)[1][:, ::-1]


def in_principal_axes(positions: Array) -> Array:
    """(N, 3) points centred, and turned so that they spread most along x and least along z."""
    centred = positions - positions.mean(axis=0)
    axes = principal_axes(centred)
    return centred @ (axes * [1, 1, np.sign(np.linalg.det(axes))])
