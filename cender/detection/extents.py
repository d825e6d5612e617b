"""Converting between a nucleus's width, depth and slope, and its boxes in the slices."""

import numpy as np

from cender.core.types import Array, Regions
from cender.geometry.boxes import box_areas, boxes_around
from cender.geometry.fitting import group_means

NUCLEUS_SIZE = np.array([2.7, 4.6])  # µm wide and deep, where nothing says otherwise


def build_regions(
    positions: Array,
    sizes: Array,
    z_step: float,
    slices: int,
    scores: Array | None = None,
    slopes: Array | None = None,
) -> Regions:
    """Give each nucleus a square box in every slice within its depth, or else in the nearest.

    With (N, 2) `slopes`, the boxes move that far in x and y for each µm of depth.
    """
    widths, depths = np.broadcast_to(sizes, (len(positions), 2)).T[..., None]
    distance = np.abs(positions[:, 2:] - np.arange(slices) * z_step)
    neuron, index = np.nonzero(distance <= np.maximum(depths / 2, distance.min(1, keepdims=True)))
    centres = positions[neuron, :2]
    if slopes is not None:
        centres = centres + slopes[neuron] * (index * z_step - positions[neuron, 2])[:, None]
    boxes = boxes_around(centres, widths[neuron])
    score = np.ones(len(neuron)) if scores is None else scores[neuron]
    return Regions(boxes, index * z_step, score, neuron)


def measure_sizes(regions: Regions, neurons: int, z_step: float) -> Array:
    """Return the (N, 2) widths and depths of neurons that each have at least one region."""
    counts = np.bincount(regions.neuron, minlength=neurons)
    widths = np.bincount(regions.neuron, np.sqrt(box_areas(regions.boxes)), neurons) / counts
    return np.column_stack([widths, counts * z_step])


def measure_slopes(regions: Regions, neurons: int) -> Array:
    """Return how far each neuron's boxes move in x and y per µm of depth; NaN if it has one box.

    An animal that moves during the scan makes its nuclei lean.
    """
    if not neurons:
        return np.empty((0, 2))
    spread = regions.centres - group_means(regions.centres, regions.neuron)[regions.neuron]
    moments = group_means(spread * spread[:, 2:], regions.neuron)
    return moments[:, :2] / np.where(moments[:, 2:] > 1e-9, moments[:, 2:], np.nan)
