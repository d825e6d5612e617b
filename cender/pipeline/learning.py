"""Choosing the volumes to train on, and from their labels to a trained recognizer."""

import logging
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from cender.config import Config, TrainingSettings
from cender.core.errors import CenderError
from cender.core.types import UNKNOWN, Points, Recording
from cender.head.search import find_head_axes
from cender.inputs.linking import warn_if_heads_unused
from cender.io.tables import VolumeKey
from cender.pipeline.tracking_checks import can_use_shape_model, warn_of_odd_spacing
from cender.store.model import Part, recognizer_source
from cender.tracking.recognizer.module import train_recognizer
from cender.tracking.shape.training import train_on_animal
from cender.training.fit import TrainingContext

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


def _with_axes(points: Points, t: int, recording: Recording, config: Config) -> Points:
    volume = recording.read(t, config.channels.reference)
    axes = find_head_axes(points.positions, volume, recording.voxel_size, config.head)
    return replace(points, axes=axes)


def learn_recognizer(
    recording: Recording | None,
    labels: dict[VolumeKey, Points],
    split: Split,
    config: Config,
    workspace: TrainingContext,
) -> list[Part]:
    """The recognizer and any shape model. Volumes outside the `split` count as unlabelled."""
    settings = config.recognizer
    used = {key: labels[key] for key in (*split.training, *split.validation) if labels[key].labels}
    if not used:
        raise CenderError("None of the volumes drawn has ids; raise training.volumes.")
    warn_of_odd_spacing(list(used.values()))
    warn_if_heads_unused(config.table, settings)
    if recording and settings.frame == "image_axes":
        uncorrected = [t for t in used if used[t].axes is None]
        used |= {t: _with_axes(used[t], t, recording, config) for t in uncorrected}
    # The model records what it really learned from, so that it is later given the same.
    if settings.frame == "image_axes" and not any(points.axes for points in used.values()):
        settings = settings.model_copy(update={"frame": "neuron_axes"})
    if settings.training.copies or not all(points.regions for points in used.values()):
        settings = settings.model_copy(update={"density_from": "centres", "knn_from": "centres"})
    training, validation = (
        [used[k] for k in keys if k in used] for keys in (split.training, split.validation)
    )
    if not can_use_shape_model(training, settings):
        return [train_recognizer(training, validation, settings, workspace)]
    general = recognizer_source("default", None).recognizer(settings)
    unlabelled = [points.without_ids() for key, points in labels.items() if key not in used]
    with threadpool_limits(1, "blas"):
        return [*train_on_animal(training, validation, unlabelled, general, settings, workspace)]
