"""Which predicted regions and neurons hit a true one, by the paper's overlap criterion."""

import numpy as np

from cender.core.types import Array, Regions
from cender.geometry.boxes import box_areas, intersections, iou, over_union, same_slice

HIT_IOU = 0.3


def _greedy_hits(overlap: Array, rank: Array) -> Array:
    """Each prediction, by falling rank, takes the free true item that it overlaps most."""
    hits, free = np.zeros(len(overlap), bool), np.ones(overlap.shape[1], bool)
    for row in np.argsort(-rank, kind="stable") if overlap.size else ():
        candidates = overlap[row] * free
        if candidates.max() >= HIT_IOU:
            hits[row], free[candidates.argmax()] = True, False
    return hits


def region_hits(predicted: Regions, true: Regions) -> Array:
    """For each predicted region, whether it counts towards the 2D F1. The surest choose first."""
    overlap = iou(predicted.boxes, true.boxes) * same_slice(predicted.z, true.z)
    return _greedy_hits(overlap, predicted.score)


def neuron_hits(predicted: Regions, true: Regions) -> Array:
    """For each predicted neuron, whether it counts towards the 3D F1. The deepest choose first."""
    mine, theirs = (np.unique(r.neuron)[:, None] == r.neuron for r in (predicted, true))
    shared = intersections(predicted.boxes, true.boxes) * same_slice(predicted.z, true.z)
    overlap = over_union(
        mine @ shared @ theirs.T, mine @ box_areas(predicted.boxes), theirs @ box_areas(true.boxes)
    )
    return _greedy_hits(overlap, mine.sum(axis=1))
