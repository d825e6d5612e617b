"""Anchor boxes: proposing them, what they should become (Eq 12), and correcting them (Eq 13)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from cender.core.limits import require_few_neurons
from cender.core.types import Array, Points, Regions, VoxelSize
from cender.detection.multifield.crop import Crop, crop_head, find_peaks
from cender.detection.multifield.fields import anchor_fields
from cender.detection.multifield.settings import MultiFieldDesign, MultiFieldTraining
from cender.geometry.boxes import (
    box_centres,
    box_sizes,
    boxes_around,
    iou,
    is_same_slice,
    suppress_overlaps,
)

# Columns of the network's output and of its targets. The published network has no DEPTH.
SCORE, SHIFT, GROWTH, DEPTH = 0, slice(1, 3), slice(3, 5), 5
DEPTH_UNIT = 4.0  # µm


@dataclass(frozen=True)
class Anchors:
    """The candidates in one volume."""

    boxes: Array  # (A, 4) µm
    z: Array  # (A,) depth of the slice
    fields: Array  # (A, channels, S, S)


def build_anchors(peaks: Array, crop: Crop, design: MultiFieldDesign) -> Anchors:
    centres = crop.origin + peaks[:, :0:-1] * crop.pixel
    return Anchors(
        boxes=np.vstack([boxes_around(centres, side) for side in design.anchors]),
        z=np.tile(peaks[:, 0] * crop.z_step, len(design.anchors)),
        fields=anchor_fields(crop, peaks, design),
    )


def propose_anchors(
    volume: Array, voxel: VoxelSize, hull: Array, design: MultiFieldDesign
) -> Anchors | None:
    """Anchors on the peaks within a hull in a (Z, Y, X) volume; None if there are none."""
    crop = crop_head(volume, voxel, hull, design)
    peaks = find_peaks(crop, design.peaks)
    return build_anchors(peaks, crop, design) if len(peaks) else None


def anchor_targets(anchors: Anchors, truth: Points, training: MultiFieldTraining) -> Array:
    """(A, 6) score, then corrections towards the true box that overlaps most. Misses are all 0."""
    targets = np.zeros((len(anchors.z), 6), np.float32)
    if not truth.regions:
        return targets
    overlap = iou(anchors.boxes, truth.regions.boxes) * is_same_slice(anchors.z, truth.regions.z)
    best, true = overlap.max(axis=1), truth.regions[overlap.argmax(axis=1)]
    sides = box_sizes(anchors.boxes)
    targets[:, SCORE] = best if training.score_target == "iou" else 1
    targets[:, SHIFT] = (box_centres(true.boxes) - box_centres(anchors.boxes)) / sides
    targets[:, GROWTH] = np.log(box_sizes(true.boxes) / sides)
    targets[:, DEPTH] = (truth.positions[true.neuron, 2] - anchors.z) / DEPTH_UNIT
    targets[best < training.positive_iou] = 0
    return targets


def decode_regions(
    anchors: Anchors, output: Array, threshold: float, max_overlap: float
) -> tuple[Regions, Array | None]:
    """The regions that the network's output stands for, and the depth of each one's nucleus."""
    output = output.astype(float)
    sides = box_sizes(anchors.boxes)
    boxes = boxes_around(
        box_centres(anchors.boxes) + output[:, SHIFT] * sides,
        np.exp(output[:, GROWTH].clip(-1.5, 1.5)) * sides,
    )
    scores = expit(output[:, SCORE])
    rows = np.flatnonzero(scores >= threshold)
    # Those of a slice are all compared with each other.
    require_few_neurons(np.unique(anchors.z[rows], return_counts=True)[1].max(initial=0))
    rows = rows[suppress_overlaps(boxes[rows], scores[rows], anchors.z[rows], max_overlap)]
    regions = Regions(boxes[rows], anchors.z[rows], scores[rows], np.arange(len(rows)))
    if output.shape[1] <= DEPTH:
        return regions, None
    return regions, regions.z + output[rows, DEPTH] * DEPTH_UNIT
