"""From the user's labelled volumes to a trained detector and tracker."""

import logging
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from cender.config import Config, TrainingSettings
from cender.core.errors import CenderError
from cender.core.types import UNKNOWN, Points, Recording
from cender.detection.base import Detector, detector_class
from cender.detection.labelled import LabelledVolumes
from cender.head.search import find_head_axes
from cender.head.settings import HeadSettings
from cender.inputs.linking import warn_if_heads_unused
from cender.io.tables import VolumeKey
from cender.store.model import ModelFolder
from cender.tracking.base import Tracker, tracker_class
from cender.tracking.tables import warn_of_odd_spacing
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


def _within_region(labels: Points, t: int, head: HeadSettings) -> Points:
    if head.region is None:
        return labels
    low, high = np.reshape(head.region, (2, 2))
    inside = ((labels.positions[:, :2] >= low) & (labels.positions[:, :2] <= high)).all(axis=1)
    if not inside.any():
        raise CenderError(f"No label of volume {t} lies in head.region; widen it, or leave it out.")
    return labels.select(inside)


def train_detector(
    recording: Recording,
    labels: dict[int, Points],
    split: Split,
    config: Config,
    context: TrainingContext,
) -> Detector:
    settings, keys = config.detector, (*split.training, *split.validation)
    used = {t: _within_region(labels[t], t, config.head) for t in keys}
    labelled = LabelledVolumes(
        recording, config.channels.reference, config.head, used, len(split.training)
    )
    shipped = ModelFolder.shipped(settings)
    return detector_class(settings).fit(settings, config.merge, labelled, shipped, context)


def train_tracker(
    recording: Recording | None,
    labels: dict[VolumeKey, Points],
    split: Split,
    config: Config,
    context: TrainingContext,
) -> Tracker:
    """Volumes outside the `split` count as unlabelled."""
    settings = config.tracker
    used = {key: labels[key] for key in (*split.training, *split.validation) if labels[key].labels}
    if not used:
        raise CenderError("None of the volumes drawn has ids; raise training.volumes.")
    warn_of_odd_spacing(list(used.values()))
    warn_if_heads_unused(config.table, settings)
    if recording and settings.uses_head_axes:
        for t in [t for t in used if used[t].axes is None]:
            volume = recording.read(t, config.channels.reference)
            axes = find_head_axes(used[t].positions, volume, recording.voxel_size, config.head)
            used[t] = replace(used[t], axes=axes)
    training, validation = (
        [used[key] for key in keys if key in used] for keys in (split.training, split.validation)
    )
    unlabelled = [points.without_ids() for key, points in labels.items() if key not in used]
    shipped = ModelFolder.shipped(settings)
    return tracker_class(settings).fit(settings, training, validation, unlabelled, shipped, context)
