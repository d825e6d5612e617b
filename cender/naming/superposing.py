"""Laying animals over each other by the cells that they share."""

import numpy as np

from cender.core.types import Array
from cender.geometry.affine import applied, misfits, similarity
from cender.naming.heads import MIRROR

FEWEST_SHARED, ROUNDS = 4, 4
FAR = 10.0  # µm; a cell this far off counts half, since it may be misnamed


def _shared(first: Array, second: Array) -> Array:
    return np.isfinite(first + second).all(axis=1)


def laid_over(cells: Array, target: Array) -> Array:
    """(K, 3) cells on (K, 3) others, NaN where missing. All NaN if they share too few."""
    shared = _shared(cells, target)
    if shared.sum() < FEWEST_SHARED:
        return np.full_like(cells, np.nan)
    pairs, weights = (cells[shared], target[shared]), np.ones(shared.sum())
    for _ in range(2):
        weights = 1 / (1 + (misfits(similarity(*pairs, weights), *pairs) / FAR) ** 2)
    return applied(similarity(*pairs, weights), cells)


def mirror_fits_better(cells: Array, target: Array) -> bool:
    """Clearly better, that is: names on one side of the body alone cannot tell."""
    shared = _shared(cells, target)
    if shared.sum() < 2 * FEWEST_SHARED:
        return False
    plain, mirrored = (
        np.linalg.norm(laid_over(cells * hand, target) - target, axis=1)[shared].mean()
        for hand in (1, MIRROR)
    )
    return bool(mirrored < 0.8 * plain)


def mean_of(animals: Array) -> Array:
    """(K, 3) of (A, K, 3); NaN for a cell that none has."""
    counts = np.isfinite(animals).sum(axis=0)
    return np.nansum(animals, axis=0) / np.where(counts, counts, np.nan)


def superposed(animals: Array) -> Array:
    """(A, K, 3) animals, each laid over the mean of all, at the size of the median one."""
    mean = animals[np.isfinite(animals).sum(axis=(1, 2)).argmax()]
    for _ in range(ROUNDS):
        laid = np.stack([laid_over(cells, mean) for cells in animals])
        mean = mean_of(laid)
    placed = np.isfinite(laid).any(axis=(1, 2))
    if not placed.any():
        return laid
    own, now = (np.nanvar(it[placed], axis=1).sum(axis=1) for it in (animals, laid))
    return laid * np.sqrt(np.median(own / np.maximum(now, 1e-9)))
