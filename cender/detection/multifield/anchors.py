"""Anchor boxes: proposing them, cutting out their fields, their targets, and correcting them.

An anchor's fields are the concentric views of it that the network sees (Wu et al. 2022, Fig 3D).
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expit

from cender.core.limits import require_few_neurons
from cender.core.types import Array, Points, Regions, VoxelSize
from cender.detection.multifield.crop import Crop, blur_slices, crop_head, find_peaks
from cender.detection.multifield.settings import FieldSettings, MultiFieldDesign, MultiFieldTraining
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
DEPTH_UNIT = 4.0  # µm that a DEPTH of 1 stands for
MIN_BRIGHTNESS = 0.03  # of a bright nucleus; keeps noise from being scaled up without bound


@dataclass(frozen=True)
class Anchors:
    """The candidates in one volume."""

    boxes: Array  # (A, 4) µm
    z: Array  # (A,) depth of the slice
    fields: Array  # (A, channels, S, S)


def _shift_in_depth(image: Array, shift: float) -> Array:
    """Resample the volume `shift` slices deeper. Past either end, the last slice is repeated."""
    index = np.clip(np.arange(len(image)) + round(shift, 3), 0, len(image) - 1)
    below = np.floor(index).astype(int)
    share = (index - below).astype(np.float32)[:, None, None]
    if not share.any():
        return image[below]
    return (1 - share) * image[below] + share * image[np.ceil(index).astype(int)]


def _cut_views(crop: Crop, peaks: Array, field: FieldSettings, design: MultiFieldDesign) -> Array:
    """Cut (P, depths, S, S) views. A small field is padded with zeros; a large one is shrunk."""
    half = design.field_pixels // 2
    radius = round((field.width / crop.pixel - 1) / 2)
    stride = max(round(radius / half), 1)
    image = blur_slices(crop.image, stride / 2.5) if stride > 1 else crop.image
    pad = half * stride
    padded = np.pad(image, [(0, 0), (pad, pad), (pad, pad)])
    views = []
    for depth in field.depths:
        shifted = _shift_in_depth(padded, depth / crop.z_step) if depth else padded
        windows = sliding_window_view(shifted, (2 * pad + 1,) * 2, axis=(1, 2))
        views.append(windows[..., ::stride, ::stride][tuple(peaks.T)])
    within = np.abs(np.arange(-half, half + 1)) <= radius
    return np.stack(views, axis=1) * np.outer(within, within)


def anchor_fields(crop: Crop, peaks: Array, design: MultiFieldDesign) -> Array:
    """Return (sides × P, channels, S, S) fields: all peaks for each side. Channel 0 is the box."""
    relative = design.scaling == "background"
    boxes = [FieldSettings(width=side, depths=(0,), relative=relative) for side in design.anchors]
    views = [_cut_views(crop, peaks, field, design) for field in (*boxes, *design.fields)]
    if relative:
        # Relative to its own peak, a dim nucleus looks like a bright one.
        middle = slice(design.field_pixels // 2 - 1, design.field_pixels // 2 + 2)
        level = (
            views[0][..., middle, middle].mean(axis=(1, 2, 3), keepdims=True).clip(0)
            + MIN_BRIGHTNESS
        )
        for view, field in zip(views, (*boxes, *design.fields), strict=True):
            np.arcsinh(view / (level if field.relative else 0.25), out=view)
    context = views[len(boxes) :]
    return np.concatenate([np.concatenate([box, *context], axis=1) for box in views[: len(boxes)]])


def build_anchors(peaks: Array, crop: Crop, design: MultiFieldDesign) -> Anchors:
    centres = crop.origin + peaks[:, :0:-1] * crop.pixel
    return Anchors(
        boxes=np.vstack([boxes_around(centres, side) for side in design.anchors]),
        z=np.tile(crop.top + peaks[:, 0] * crop.z_step, len(design.anchors)),
        fields=anchor_fields(crop, peaks, design),
    )


def propose_anchors(
    volume: Array, voxel: VoxelSize, hull: Array, design: MultiFieldDesign
) -> Anchors | None:
    """Put anchors on the peaks within a hull in a (Z, Y, X) volume. Returns None without peaks."""
    crop = crop_head(volume, voxel, hull, design)
    peaks = find_peaks(crop, design.peaks)
    return build_anchors(peaks, crop, design) if len(peaks) else None


def anchor_targets(anchors: Anchors, truth: Points, training: MultiFieldTraining) -> Array:
    """Return (A, 6) scores and corrections to the closest true box (Eq 12). Misses are all 0."""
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
    """Decode the network's output into regions, and each one's nucleus's depth (Eq 13)."""
    output = output.astype(float)
    sides = box_sizes(anchors.boxes)
    boxes = boxes_around(
        box_centres(anchors.boxes) + output[:, SHIFT] * sides,
        np.exp(output[:, GROWTH].clip(-1.5, 1.5)) * sides,
    )
    scores = expit(output[:, SCORE])
    rows = np.flatnonzero(scores >= threshold)
    # The regions of a slice are all compared with each other, so their number is limited.
    require_few_neurons(np.unique(anchors.z[rows], return_counts=True)[1].max(initial=0))
    rows = rows[suppress_overlaps(boxes[rows], scores[rows], anchors.z[rows], max_overlap)]
    regions = Regions(boxes[rows], anchors.z[rows], scores[rows], np.arange(len(rows)))
    if output.shape[1] <= DEPTH:
        return regions, None
    return regions, regions.z + output[rows, DEPTH] * DEPTH_UNIT
