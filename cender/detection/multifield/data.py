"""The multi-field detector's training data: anchors, their true boxes, and flips of both."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from cender.core.progress import progress
from cender.core.types import Points
from cender.detection.extents import build_regions
from cender.detection.labelled import (
    LabelledVolumes,
    blank_volume_error,
    drawn_regions,
    require_labels_on_nuclei,
)
from cender.detection.multifield.anchors import Anchors, anchor_targets, propose_anchors
from cender.detection.multifield.settings import MultiFieldSettings, MultiFieldTraining
from cender.geometry.boxes import iou, is_same_slice
from cender.training.data import Examples, Rows, VolumeBatch

MIN_LABELS_ON_PEAKS = 0.6  # with a smaller fraction, the labels do not fit the recording


@dataclass(frozen=True)
class LabelledAnchors(VolumeBatch):
    anchors: Anchors  # of one volume
    truth: Points  # its true neurons, with their regions


def label_anchors(
    labelled: LabelledVolumes, t: int, settings: MultiFieldSettings
) -> LabelledAnchors:
    """Return volume t's anchors and labels. Centres get boxes of `training.nucleus_size`."""
    volume, hull = labelled.read(t)
    labels, voxel = labelled.labels[t], labelled.recording.voxel_size
    if (anchors := propose_anchors(volume, voxel, hull, settings)) is None:
        raise blank_volume_error(t)
    drawn, size = drawn_regions(labels, t, voxel.z), np.array(settings.training.nucleus_size)
    nominal = build_regions(labels.positions, size, voxel.z, len(volume))
    regions = drawn + nominal[~np.isin(nominal.neuron, drawn.neuron)]
    anchors = replace(anchors, fields=anchors.fields.astype(np.float16))
    return LabelledAnchors(anchors, replace(labels, regions=regions))


def _fraction_on_peaks(examples: Sequence[LabelledAnchors], min_iou: float) -> float:
    reached = 0
    for example in examples:
        anchors, regions = example.anchors, example.truth.regions
        if regions:
            overlap = iou(regions.boxes, anchors.boxes) * is_same_slice(regions.z, anchors.z)
            reached += len(np.unique(regions.neuron[overlap.max(axis=1) >= min_iou]))
    return reached / sum(len(example.truth) for example in examples)


def label_all_anchors(
    labelled: LabelledVolumes, settings: MultiFieldSettings
) -> list[LabelledAnchors]:
    times = progress(labelled.labels, "Cutting out anchors")
    examples = [label_anchors(labelled, t, settings) for t in times]
    fraction = _fraction_on_peaks(examples, settings.training.positive_iou)
    require_labels_on_nuclei(fraction, MIN_LABELS_ON_PEAKS)
    return examples


def stack_anchors(
    training: Sequence[LabelledAnchors],
    validation: Sequence[LabelledAnchors],
    schedule: MultiFieldTraining,
) -> Examples:
    """Return the fields and targets of all the training volumes' anchors."""
    fields = np.concatenate([volume.anchors.fields for volume in training], dtype=np.float16)
    targets = np.concatenate([anchor_targets(v.anchors, v.truth, schedule) for v in training])
    return Examples(Rows(fields, targets), schedule.batch_size, validation)


def flip_fields(
    fields: Tensor, targets: Tensor, x: bool, y: bool, swap: bool
) -> tuple[Tensor, Tensor]:
    """Apply one of the eight flips and quarter turns to fields and their targets alike."""
    targets = targets * targets.new_tensor([1, -1 if x else 1, -1 if y else 1, 1, 1, 1])
    fields = fields.flip([axis for axis, wanted in ((3, x), (2, y)) if wanted])
    return (fields.transpose(2, 3), targets[:, [0, 2, 1, 4, 3, 5]]) if swap else (fields, targets)
