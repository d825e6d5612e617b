"""From labelled volumes to a trained detector."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cender.config import Config
from cender.core.errors import CenderError
from cender.core.progress import progress
from cender.core.types import Points, Recording
from cender.detection.dense.module import DenseDetector
from cender.detection.dense.settings import DenseSettings
from cender.detection.extents import build_regions
from cender.detection.multifield.anchors import Anchors, propose_anchors
from cender.detection.multifield.module import MultiFieldDetector, train_multifield
from cender.detection.multifield.settings import MultiFieldSettings
from cender.geometry.boxes import iou, is_same_slice
from cender.head.settings import HeadSettings
from cender.pipeline.dense_training import learn_dense
from cender.pipeline.labelled_volumes import drawn_regions, labelled_area, require_labels_on_nuclei
from cender.pipeline.learning import Split
from cender.training.fit import TrainingContext

MIN_LABELS_ON_PEAKS = 0.6

log = logging.getLogger(__name__)


def multifield_example(
    recording: Recording, t: int, labels: Points, settings: MultiFieldSettings, config: Config
) -> tuple[Anchors, Points]:
    volume, hull = labelled_area(recording, t, labels, config)
    anchors = propose_anchors(volume, recording.voxel_size, hull, settings)
    if anchors is None:
        raise CenderError(f"Volume {t} is labelled but blank; check t and channels.reference.")
    z_step, size = recording.voxel_size.z, np.array(settings.training.nucleus_size)
    drawn = drawn_regions(labels, t, z_step)
    nominal = build_regions(labels.positions, size, z_step, len(volume))
    regions = drawn + nominal[~np.isin(nominal.neuron, drawn.neuron)]
    anchors = replace(anchors, fields=anchors.fields.astype(np.float16))
    return anchors, replace(labels, regions=regions)


def _fraction_on_peaks(examples: Sequence[tuple[Anchors, Points]], least_iou: float) -> float:
    reached = 0
    for anchors, truth in examples:
        if regions := truth.regions:
            overlap = iou(regions.boxes, anchors.boxes) * is_same_slice(regions.z, anchors.z)
            reached += len(np.unique(regions.neuron[overlap.max(axis=1) >= least_iou]))
    return reached / sum(len(truth) for _, truth in examples)


def _within_region(labels: Points, t: int, head: HeadSettings) -> Points:
    if head.region is None:
        return labels
    low, high = np.reshape(head.region, (2, 2))
    inside = ((labels.positions[:, :2] >= low) & (labels.positions[:, :2] <= high)).all(axis=1)
    if not inside.any():
        raise CenderError(f"No label of volume {t} lies in head.region; widen it, or leave it out.")
    return labels.select(inside)


def learn_detector(
    recording: Recording,
    labels: dict[int, Points],
    split: Split,
    settings: DenseSettings | MultiFieldSettings,
    config: Config,
    workspace: TrainingContext,
) -> DenseDetector | MultiFieldDetector:
    keys, count = (*split.training, *split.validation), len(split.training)
    used = {t: _within_region(labels[t], t, config.head) for t in keys}
    if isinstance(settings, DenseSettings):
        return learn_dense(recording, used, count, settings, config, workspace)
    volumes = progress(used.items(), "Cutting out anchors")
    examples = [multifield_example(recording, t, points, settings, config) for t, points in volumes]
    share = _fraction_on_peaks(examples, settings.training.positive_iou)
    require_labels_on_nuclei(share, MIN_LABELS_ON_PEAKS)
    if settings.network == "paper" and workspace.device.type == "cpu":
        log.warning(
            "The published detector takes days to train on a CPU; "
            "training.detector=false leaves it out."
        )
    return train_multifield(examples[:count], examples[count:], settings, workspace)
