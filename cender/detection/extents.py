"""Converting between a nucleus's width and depth, and its boxes in the slices."""

import numpy as np

from cender.core.types import Array, Regions
from cender.geometry.boxes import box_areas, boxes_around


def build_regions(
    positions: Array, sizes: Array, z_step: float, slices: int, scores: Array | None = None
) -> Regions:
    """Give each nucleus a square box in every slice within its depth, or else in the nearest."""
    widths, depths = np.broadcast_to(sizes, (len(positions), 2)).T[..., None]
    distance = np.abs(positions[:, 2:] - np.arange(slices) * z_step)
    neuron, index = np.nonzero(distance <= np.maximum(depths / 2, distance.min(1, keepdims=True)))
    boxes = boxes_around(positions[neuron, :2], widths[neuron])
    score = np.ones(len(neuron)) if scores is None else scores[neuron]
    return Regions(boxes, index * z_step, score, neuron)


def measure_sizes(regions: Regions, neurons: int, z_step: float) -> Array:
    """Return the (N, 2) widths and depths of neurons that each have at least one region."""
    counts = np.bincount(regions.neuron, minlength=neurons)
    widths = np.bincount(regions.neuron, np.sqrt(box_areas(regions.boxes)), neurons) / counts
    return np.column_stack([widths, counts * z_step])
