"""From labels to trained parts: choosing the volumes, and preparing what each part learns from."""

import logging
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from cender.core.errors import CenderError
from cender.core.progress import progress
from cender.core.types import UNKNOWN, Points, Recording
from cender.detection.anchors import Anchors, nominal_regions, propose
from cender.detection.module import Detector, train_detector
from cender.geometry.boxes import iou, same_slice
from cender.head.region import find_head
from cender.identity.training import train_recognizer
from cender.identity.tuning import train_on_animal
from cender.io.tables import VolumeKey
from cender.pipeline.config import Config, TrainingSettings
from cender.pipeline.models import RECOGNIZER, Part, model_with
from cender.pipeline.tracking_checks import fits_shape_model, warn_of_odd_spacing
from cender.training.fit import Workspace

LEAST_LABELS_ON_PEAKS = 0.6

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Split:
    """Whole volumes: neurons of one volume on both sides would flatter the validation score."""

    training: list[VolumeKey]
    validation: list[VolumeKey]


def split_volumes(labels: dict[VolumeKey, Points], settings: TrainingSettings, seed: int) -> Split:
    """A random split that leaves every id in at least one training volume."""
    keys = list(labels)
    if settings.volumes and settings.volumes > len(keys):
        raise CenderError(
            f"training.volumes={settings.volumes}, but only {len(keys)} are labelled."
        )
    drawn = [
        keys[i] for i in np.random.default_rng(seed).permutation(len(keys))[: settings.volumes]
    ]
    wanted = max(round(settings.validation * len(drawn)), settings.validation > 0)
    remaining = Counter(i for key in drawn for i in set(labels[key].ids.tolist()) - {UNKNOWN})
    validation: list[VolumeKey] = []
    for key in drawn:
        ids = set(labels[key].ids.tolist()) - {UNKNOWN}
        if len(validation) < min(wanted, len(drawn) - 1) and all(remaining[i] > 1 for i in ids):
            validation.append(key)
            remaining.subtract(ids)
    if wanted and not validation:
        log.warning("No labelled volume can be spared for validation; the last epoch is kept.")
    return Split(sorted(set(drawn) - set(validation)), sorted(validation))


def _with_regions(points: Points, t: int, recording: Recording, config: Config) -> Points:
    z_step, slices = recording.voxel_size.z, recording.shape[2]
    size = config.detector.training.nucleus_size
    nominal = nominal_regions(points.positions, size, z_step, slices)
    if not points.regions:
        return replace(points, regions=nominal)
    index = points.regions.z / z_step
    off_slice = np.abs(index - np.rint(index)) > 0.2
    if off_slice.any():
        raise CenderError(
            f"A box in volume {t} has z={points.regions.z[off_slice][0]:g}, between slices "
            f"{z_step:g} µm apart; z must be the slice's index × that step."
        )
    drawn = replace(points.regions, z=np.rint(index) * z_step)
    # A neuron that the user added or moved has no box around its centre.
    centres = points.positions[drawn.neuron]
    around = (drawn.boxes[:, :2] <= centres[:, :2]) & (centres[:, :2] <= drawn.boxes[:, 2:])
    boxed = drawn.neuron[around.all(axis=1) & (np.abs(drawn.z - centres[:, 2]) <= z_step)]
    regions = drawn[np.isin(drawn.neuron, boxed)] + nominal[~np.isin(nominal.neuron, boxed)]
    return replace(points, regions=regions)


def detector_example(
    recording: Recording, t: int, labels: Points, config: Config
) -> tuple[Anchors, Points]:
    volume = recording.read(t, config.channels.reference)
    proposal = propose(volume, recording.voxel_size, config.head, config.detector)
    if proposal is None:
        raise CenderError(f"Volume {t} is labelled but blank; check t and channels.reference.")
    anchors = replace(proposal.anchors, fields=proposal.anchors.fields.astype(np.float16))
    return anchors, _with_regions(labels, t, recording, config)


def _require_labels_on_peaks(examples: list[tuple[Anchors, Points]], least_iou: float) -> None:
    reached = 0
    for anchors, truth in examples:
        if regions := truth.regions:
            overlap = iou(regions.boxes, anchors.boxes) * same_slice(regions.z, anchors.z)
            reached += len(np.unique(regions.neuron[overlap.max(axis=1) >= least_iou]))
    share = reached / sum(len(truth) for _, truth in examples)
    if share < LEAST_LABELS_ON_PEAKS:
        raise CenderError(
            f"Only {share:.0%} of the labels lie on a nucleus in the recording; check that they "
            "are in µm, that t counts from 0, and voxel_size= and channels.reference."
        )


def learn_detector(
    recording: Recording,
    labels: dict[VolumeKey, Points],
    split: Split,
    config: Config,
    workspace: Workspace,
) -> Detector:
    keys = progress([*split.training, *split.validation], "Cutting out anchors")
    examples = [detector_example(recording, t, labels[t], config) for t in keys]
    _require_labels_on_peaks(examples, config.detector.training.positive_iou)
    if config.detector.network == "paper" and workspace.device.type == "cpu":
        log.warning(
            "The published detector takes days to train on a CPU; "
            "training.detector=false leaves it out."
        )
    count = len(split.training)
    return train_detector(examples[:count], examples[count:], config.detector, workspace)


def _with_axes(points: Points, t: int, recording: Recording, config: Config) -> Points:
    volume = recording.read(t, config.channels.reference)
    head = find_head(volume, recording.voxel_size, config.head)
    return replace(points, axes=head.axes if head else None)


def learn_recognizer(
    recording: Recording | None,
    labels: dict[VolumeKey, Points],
    split: Split,
    config: Config,
    workspace: Workspace,
) -> list[Part]:
    """The recognizer and any shape model. Volumes outside the `split` count as unlabelled."""
    settings = config.tracker
    used = {key: labels[key] for key in (*split.training, *split.validation) if labels[key].labels}
    if not used:
        raise CenderError("None of the volumes drawn has ids; raise training.volumes.")
    warn_of_odd_spacing(list(used.values()))
    if recording and settings.frame == "image_axes":
        used = {t: _with_axes(points, t, recording, config) for t, points in used.items()}
    # The model records what it really learned from, so that it is later given the same.
    if settings.frame == "image_axes" and not any(points.axes for points in used.values()):
        settings = settings.model_copy(update={"frame": "neuron_axes"})
    if settings.training.copies or not all(points.regions for points in used.values()):
        settings = settings.model_copy(update={"density_from": "centres"})
    training, validation = (
        [used[k] for k in keys if k in used] for keys in (split.training, split.validation)
    )
    if not fits_shape_model(training, settings):
        return [train_recognizer(training, validation, settings, workspace)]
    general = model_with(RECOGNIZER, None, "default").recognizer(settings)
    unlabelled = [points.without_ids() for key, points in labels.items() if key not in used]
    with threadpool_limits(1, "blas"):
        return [*train_on_animal(training, validation, unlabelled, general, settings, workspace)]
