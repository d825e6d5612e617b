"""Aligning animals, or the volumes of one recording, by the cells that they share."""

from collections.abc import Sequence

import numpy as np

from cender.core.types import UNKNOWN, Array, Points
from cender.geometry.affine import apply_affine, fit_similarity, measure_residuals
from cender.geometry.midline import straighten_in_any_plane
from cender.naming.heads import MIRROR

MIN_SHARED, ROUNDS = 4, 4
OUTLIER_DISTANCE = 10.0  # µm; a cell this far off counts half, since it may be misnamed
MAX_VOLUMES = 300  # that are sampled from a recording
MAX_DISAGREEMENT = 6.0  # µm between an id's place in the mean image and in the volumes


def _is_shared(first: Array, second: Array) -> Array:
    return np.isfinite(first + second).all(axis=1)


def align_cells(cells: Array, target: Array) -> Array:
    """Lay (K, 3) cells, NaN where missing, over the target. All are NaN if too few are shared."""
    shared = _is_shared(cells, target)
    if shared.sum() < MIN_SHARED:
        return np.full_like(cells, np.nan)
    pairs, weights = (cells[shared], target[shared]), np.ones(shared.sum())
    for _ in range(2):
        residuals = measure_residuals(fit_similarity(*pairs, weights), *pairs)
        weights = 1 / (1 + (residuals / OUTLIER_DISTANCE) ** 2)
    return apply_affine(fit_similarity(*pairs, weights), cells)


def is_mirror_image(cells: Array, target: Array) -> bool:
    """Return whether mirroring fits clearly better. Names on one side alone cannot show that."""
    shared = _is_shared(cells, target)
    if shared.sum() < 2 * MIN_SHARED:
        return False
    plain, mirrored = (
        np.linalg.norm(align_cells(cells * hand, target) - target, axis=1)[shared].mean()
        for hand in (1, MIRROR)
    )
    return bool(mirrored < 0.8 * plain)


def average_animals(animals: Array) -> Array:
    """Average (A, K, 3) animals. A cell that none has is NaN."""
    counts = np.isfinite(animals).sum(axis=0)
    return np.nansum(animals, axis=0) / np.where(counts, counts, np.nan)


def align_animals(animals: Array) -> Array:
    """Lay each of (A, K, 3) animals over the mean of all, at the size of the median one."""
    mean = animals[np.isfinite(animals).sum(axis=(1, 2)).argmax()]
    for _ in range(ROUNDS):
        aligned = np.stack([align_cells(cells, mean) for cells in animals])
        mean = average_animals(aligned)
    placed = np.isfinite(aligned).any(axis=(1, 2))
    if not placed.any():
        return aligned
    before, after = (np.nanvar(cells[placed], axis=1).sum(axis=1) for cells in (animals, aligned))
    return aligned * np.sqrt(np.median(before / np.maximum(after, 1e-9)))


def _sample_volumes(volumes: Sequence[Points]) -> list[Points]:
    """Choose evenly spaced volumes, and one more for each id that those lack."""
    chosen = list(volumes[:: -(-len(volumes) // MAX_VOLUMES)])
    seen = {id for points in chosen for id in points.ids.tolist()}
    for points in volumes:
        if not seen.issuperset(ids := points.ids.tolist()):
            chosen.append(points)
            seen.update(ids)
    return chosen


def pool_positions(volumes: Sequence[Points], ids: Array) -> Array:
    """Return each sorted id's median place in the straight body; NaN if it cannot be aligned."""
    sample = _sample_volumes(volumes)
    cells = np.full((len(sample), len(ids), 3), np.nan)
    for row, points in zip(cells, sample, strict=True):
        known = points.ids != UNKNOWN
        row[ids.searchsorted(points.ids[known])] = straighten_in_any_plane(points.positions)[known]
    return np.ma.median(np.ma.masked_invalid(align_animals(cells)), axis=0).filled(np.nan)


def prefer_mean(pooled: Array, in_mean: Array) -> Array:
    """Return the ids' places in the straightened mean image, or else their `pooled` ones.

    The mean may lack an id, or have another nucleus under it if the ids were edited since.
    """
    straight, known = in_mean.copy(), np.isfinite(in_mean).all(axis=1)
    if known.sum() < MIN_SHARED:
        return pooled
    straight[known] = straighten_in_any_plane(in_mean[known])
    aligned = align_cells(straight, pooled)
    agrees = np.linalg.norm(aligned - pooled, axis=1) < MAX_DISAGREEMENT
    return np.where(agrees[:, None] & (agrees.sum() > known.sum() / 2), aligned, pooled)
