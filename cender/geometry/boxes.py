"""Axis-aligned boxes, as (N, 4) arrays of x0, y0, x1, y1."""

import numpy as np

from cender.core.types import Array, Regions

SLICE_TOLERANCE = 0.02  # µm; depths this close are one slice, since tables round them
HIT_IOU = 0.3  # the paper's criterion for a prediction that hits a true region or neuron


def boxes_around(centres: Array, sizes: Array | float) -> Array:
    return np.hstack([centres - sizes / 2, centres + sizes / 2])


def box_centres(boxes: Array) -> Array:
    return (boxes[:, :2] + boxes[:, 2:]) / 2


def box_sizes(boxes: Array) -> Array:
    return boxes[:, 2:] - boxes[:, :2]


def box_areas(boxes: Array) -> Array:
    return box_sizes(boxes).prod(axis=1)


def box_intersections(first: Array, second: Array) -> Array:
    """Return the (N, M) overlapping areas."""
    a, b = first[:, None], second[None]
    width = np.minimum(a[..., 2], b[..., 2]) - np.maximum(a[..., 0], b[..., 0])
    height = np.minimum(a[..., 3], b[..., 3]) - np.maximum(a[..., 1], b[..., 1])
    return np.maximum(width, 0) * np.maximum(height, 0)


def divide_by_union(shared: Array, first_sizes: Array, second_sizes: Array) -> Array:
    return shared / np.maximum(first_sizes[:, None] + second_sizes - shared, 1e-12)


def iou(first: Array, second: Array) -> Array:
    """Return the (N, M) intersections over union (Eq 2)."""
    return divide_by_union(box_intersections(first, second), box_areas(first), box_areas(second))


def is_same_slice(first_z: Array, second_z: Array) -> Array:
    return np.abs(first_z[:, None] - second_z) < SLICE_TOLERANCE


def suppress_overlaps(boxes: Array, scores: Array, slices: Array, max_iou: float) -> Array:
    """Return the rows that survive non-maximum suppression within each slice, in their order."""
    kept = np.ones(len(boxes), bool)
    ranked = np.argsort(-scores, kind="stable")
    for index in np.unique(slices):
        rows = ranked[slices[ranked] == index]
        beats = np.triu(iou(boxes[rows], boxes[rows]) > max_iou, 1)
        for winner in np.flatnonzero(beats.any(axis=1)):
            if kept[rows[winner]]:
                kept[rows[beats[winner]]] = False
    return np.flatnonzero(kept)


def mean_intensities(volume: Array, slices: Array, boxes: Array) -> Array:
    """Average a (Z, Y, X) volume over the pixels centred in each box (given in pixels)."""
    sums = np.zeros((len(volume), volume.shape[1] + 1, volume.shape[2] + 1))
    np.cumsum(volume, axis=1, dtype=float, out=sums[:, 1:, 1:])
    np.cumsum(sums, axis=2, out=sums)
    size = np.array(volume.shape[:0:-1])
    start = np.clip(np.ceil(boxes[:, :2]), 0, size - 1).astype(int)
    stop = np.clip(np.ceil(boxes[:, 2:]), start + 1, size).astype(int)
    (x0, y0), (x1, y1) = start.T, stop.T
    total = sums[slices, y1, x1] - sums[slices, y0, x1] - sums[slices, y1, x0]
    return (total + sums[slices, y0, x0]) / (stop - start).prod(axis=1)


def _find_hits(overlap: Array, rank: Array) -> Array:
    """Each prediction, by falling rank, takes the free true item that it overlaps most."""
    hits, free = np.zeros(len(overlap), bool), np.ones(overlap.shape[1], bool)
    for row in np.argsort(-rank, kind="stable") if overlap.size else ():
        candidates = overlap[row] * free
        if candidates.max() >= HIT_IOU:
            hits[row], free[candidates.argmax()] = True, False
    return hits


def find_region_hits(predicted: Regions, true: Regions) -> Array:
    """Return whether each predicted region counts towards the 2D F1. High scores choose first."""
    overlap = iou(predicted.boxes, true.boxes) * is_same_slice(predicted.z, true.z)
    return _find_hits(overlap, predicted.score)


def find_neuron_hits(predicted: Regions, true: Regions) -> Array:
    """Return whether each predicted neuron counts towards the 3D F1. The deepest choose first."""
    in_predicted, in_true = (np.unique(r.neuron)[:, None] == r.neuron for r in (predicted, true))
    shared = box_intersections(predicted.boxes, true.boxes) * is_same_slice(predicted.z, true.z)
    areas = in_predicted @ box_areas(predicted.boxes), in_true @ box_areas(true.boxes)
    overlap = divide_by_union(in_predicted @ shared @ in_true.T, *areas)
    return _find_hits(overlap, in_predicted.sum(axis=1))
