"""Dividing the user's labelled volumes among training, validation and test."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from cender.config import TrainingSettings
from cender.core.errors import CenderError
from cender.core.types import UNKNOWN, Points
from cender.io.tables import VolumeKey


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
    return Split(sorted(set(drawn) - set(validation)), sorted(validation))


def split_with_test(
    labels: dict[VolumeKey, Points], settings: TrainingSettings, seed: int
) -> tuple[Split, list[VolumeKey]]:
    """Also return test volumes: those that `training.volumes` leaves, or as many as validate."""
    first = split_volumes(labels, settings, seed)
    if left := sorted(labels.keys() - {*first.training, *first.validation}):
        return first, left
    rest = {key: labels[key] for key in first.training}
    second = split_volumes(rest, settings.model_copy(update={"volumes": None}), seed)
    return (second, first.validation) if second.validation else (first, [])
