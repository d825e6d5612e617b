"""From labelled volumes to a trained detector."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from cender.core.errors import CenderError
from cender.core.progress import progress
from cender.core.types import Array, Points, Recording, Regions
from cender.detection.dense.cutout import cut_out
from cender.detection.dense.module import DenseDetector, train_dense
from cender.detection.dense.network import UNIT_SIZE
from cender.detection.dense.patches import Example
from cender.detection.dense.settings import DenseSettings
from cender.detection.extents import regions_around, sizes_of
from cender.detection.multifield.anchors import Anchors, propose
from cender.detection.multifield.module import MultifieldDetector, train_multifield
from cender.detection.multifield.settings import MultifieldSettings
from cender.geometry.boxes import iou, same_slice
from cender.geometry.hulls import grown_hull, within_hull
from cender.head.padding import without_padding
from cender.head.search import search_areas
from cender.head.settings import HeadSettings
from cender.pipeline.config import Config
from cender.pipeline.learning import Split
from cender.pipeline.models import shipped_detector
from cender.traces.intensities import brighter_than_around
from cender.training.fit import Workspace

LEAST_LABELS_ON_PEAKS, LEAST_LABELS_ON_LIGHT = 0.6, 0.7
FEWEST_STEPS_FROM_SCRATCH = 2000
LEAST_MARKED = 0.4  # of the nuclei that the shipped weights find, for labels to count as complete
PARTLY_LABELLED_TRUST = 0.15

log = logging.getLogger(__name__)


def _labelled_area(
    recording: Recording, t: int, labels: Points, config: Config
) -> tuple[Array, Array]:
    """The volume, and the area that detection would search for these neurons."""
    volume, head = without_padding(recording.read(t, config.channels.reference)), config.head
    if volume.min() == volume.max():
        raise CenderError(f"Volume {t} is labelled but blank; check t and channels.reference.")
    return volume, _area_around(labels.positions[:, :2], volume, recording, head)


def _area_around(points: Array, volume: Array, recording: Recording, head: HeadSettings) -> Array:
    areas = search_areas(volume, recording.voxel_size, head)
    if areas and (head.region or head.method == "blob"):
        return areas[0]
    holding = [hull for hull in areas if within_hull(points, hull).any()]
    return grown_hull(np.vstack([grown_hull(points, head.margin), *holding]), 0)


def _drawn_regions(labels: Points, t: int, z_step: float) -> Regions:
    """The user's boxes, less those of neurons that were moved away from them."""
    if not labels.regions:
        return Regions.empty()
    index = labels.regions.z / z_step
    off_slice = np.abs(index - np.rint(index)) > 0.2
    if off_slice.any():
        raise CenderError(
            f"A box in volume {t} has z={labels.regions.z[off_slice][0]:g}, between slices "
            f"{z_step:g} µm apart; z must be the slice's index × that step."
        )
    drawn = replace(labels.regions, z=np.rint(index) * z_step)
    centres = labels.positions[drawn.neuron]
    around = (drawn.boxes[:, :2] <= centres[:, :2]) & (centres[:, :2] <= drawn.boxes[:, 2:])
    boxed = drawn.neuron[around.all(axis=1) & (np.abs(drawn.z - centres[:, 2]) <= z_step)]
    return drawn[np.isin(drawn.neuron, boxed)]


def _require_labels_on_nuclei(share: float, least: float) -> None:
    if share < least:
        raise CenderError(
            f"Only {share:.0%} of the labels lie on a nucleus in the recording; check that they "
            "are in µm, that t counts from 0, and voxel_size= and channels.reference."
        )


def multifield_example(
    recording: Recording, t: int, labels: Points, settings: MultifieldSettings, config: Config
) -> tuple[Anchors, Points]:
    volume, hull = _labelled_area(recording, t, labels, config)
    proposal = propose(volume, recording.voxel_size, hull, settings)
    if proposal is None:
        raise CenderError(f"Volume {t} is labelled but blank; check t and channels.reference.")
    z_step, size = recording.voxel_size.z, np.array(settings.training.nucleus_size)
    drawn = _drawn_regions(labels, t, z_step)
    nominal = regions_around(labels.positions, size, z_step, len(volume))
    regions = drawn + nominal[~np.isin(nominal.neuron, drawn.neuron)]
    anchors = replace(proposal.anchors, fields=proposal.anchors.fields.astype(np.float16))
    return anchors, replace(labels, regions=regions)


def _share_on_peaks(examples: Sequence[tuple[Anchors, Points]], least_iou: float) -> float:
    reached = 0
    for anchors, truth in examples:
        if regions := truth.regions:
            overlap = iou(regions.boxes, anchors.boxes) * same_slice(regions.z, anchors.z)
            reached += len(np.unique(regions.neuron[overlap.max(axis=1) >= least_iou]))
    return reached / sum(len(truth) for _, truth in examples)


def dense_example(
    recording: Recording, t: int, labels: Points, shipped: DenseDetector, config: Config
) -> Example:
    """What the labels leave out, sizes or whole nuclei, the shipped weights supply."""
    volume, hull = _labelled_area(recording, t, labels, config)
    cutout, z_step = cut_out(volume, recording.voxel_size, hull), recording.voxel_size.z
    sizes, seen = np.tile(UNIT_SIZE, (len(labels), 1)), shipped.nuclei(cutout)
    if len(seen.weights):
        gaps, nearest = KDTree(seen.positions).query(labels.positions)
        sizes = np.where(gaps[:, None] < 2, seen.sizes[nearest], np.median(seen.sizes, axis=0))
    drawn = _drawn_regions(labels, t, z_step)
    boxed, renumbered = np.unique(drawn.neuron, return_inverse=True)
    known = 2 if len(volume) > 1 else 1  # a single plane shows no depth
    sizes[boxed, :known] = sizes_of(replace(drawn, neuron=renumbered), len(boxed), z_step)[
        :, :known
    ]
    # A click on the first or last slice may be a little beyond it.
    positions = labels.positions.copy()
    positions[:, 2] = positions[:, 2].clip(0, (len(volume) - 1) * z_step)
    cutout = replace(cutout, image=cutout.image.astype(np.float16))
    marked = shipped.settings.training.labels
    if marked == "all" or (marked == "auto" and len(labels) >= LEAST_MARKED * len(seen.weights)):
        return Example(cutout, positions, sizes)
    others = seen[KDTree(positions).query(seen.positions)[0] > 2]
    positions, sizes = np.vstack([positions, others.positions]), np.vstack([sizes, others.sizes])
    return Example(cutout, positions, sizes, PARTLY_LABELLED_TRUST)


def _share_on_light(recording: Recording, labels: dict[int, Points], channel: int) -> float:
    brighter = [
        brighter_than_around(recording.read(t, channel), recording.voxel_size, points.positions)
        for t, points in labels.items()
    ]
    return float(np.concatenate(brighter).mean())


def _learn_dense(
    recording: Recording,
    labels: dict[int, Points],
    count: int,
    settings: DenseSettings,
    config: Config,
    workspace: Workspace,
) -> DenseDetector:
    shipped, schedule = shipped_detector("dense").dense(settings), settings.training
    share = _share_on_light(recording, labels, config.channels.reference)
    _require_labels_on_nuclei(share, LEAST_LABELS_ON_LIGHT)
    volumes = progress(labels.items(), "Cutting out the animal")
    examples = [dense_example(recording, t, points, shipped, config) for t, points in volumes]
    partly = [example for example in examples if example.background_trust < 1]
    if partly and schedule.labels == "auto":
        log.warning(
            "In %d volume(s), few of the nuclei are labelled, so the rest are not learned as "
            "background. If they are no neurons, add detector.training.labels=all.",
            len(partly),
        )
    # Only complete labels can score an epoch.
    training = examples[:count] + [e for e in examples[count:] if e.background_trust < 1]
    validation = [e for e in examples[count:] if e.background_trust == 1]
    start = (
        shipped if schedule.pretrained and shipped.settings.channels == settings.channels else None
    )
    if start is None and schedule.epochs * schedule.steps < FEWEST_STEPS_FROM_SCRATCH:
        log.warning(
            "The detector starts from random weights, and needs a longer training than this, such "
            "as detector.training.steps=1000 detector.training.rate=0.005."
        )
    return train_dense(training, validation, settings, workspace, start)


def _within_region(labels: Points, t: int, head: HeadSettings) -> Points:
    if head.region is None:
        return labels
    low, high = np.reshape(head.region, (2, 2))
    inside = ((labels.positions[:, :2] >= low) & (labels.positions[:, :2] <= high)).all(axis=1)
    if not inside.any():
        raise CenderError(f"No label of volume {t} lies in head.region; widen it, or leave it out.")
    return labels.only(inside)


def learn_detector(
    recording: Recording,
    labels: dict[int, Points],
    split: Split,
    settings: DenseSettings | MultifieldSettings,
    config: Config,
    workspace: Workspace,
) -> DenseDetector | MultifieldDetector:
    keys, count = (*split.training, *split.validation), len(split.training)
    used = {t: _within_region(labels[t], t, config.head) for t in keys}
    if isinstance(settings, DenseSettings):
        return _learn_dense(recording, used, count, settings, config, workspace)
    volumes = progress(used.items(), "Cutting out anchors")
    examples = [multifield_example(recording, t, points, settings, config) for t, points in volumes]
    share = _share_on_peaks(examples, settings.training.positive_iou)
    _require_labels_on_nuclei(share, LEAST_LABELS_ON_PEAKS)
    if settings.network == "paper" and workspace.device.type == "cpu":
        log.warning(
            "The published detector takes days to train on a CPU; "
            "training.detector=false leaves it out."
        )
    return train_multifield(examples[:count], examples[count:], settings, workspace)
