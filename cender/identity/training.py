"""Training the recognizer on labelled volumes."""

from collections.abc import Sequence

import numpy as np
import torch

from cender.core.errors import CenderError
from cender.core.progress import progress
from cender.core.types import UNKNOWN, Array, Points
from cender.identity.augmentation import perturbed
from cender.identity.features import features_in_frame, framed, volume_features
from cender.identity.module import Recognizer
from cender.identity.settings import TrackerSettings
from cender.training.fit import Workspace, fit


class _Heading:
    """Tells which of a volume's framed views runs the same way as the views seen before."""

    def __init__(self, ids: Array, layout: Array | None) -> None:
        self._sums, self._counts = np.zeros((len(ids) + 1, 2)), np.zeros(len(ids) + 1)
        if layout is not None:
            self._sums[:-1], self._counts[:-1] = layout[:, [1, 0]], 1

    def choose(self, views: list[Array], classes: Array) -> Array:
        planar = [view[: len(classes), :2] for view in views]
        typical = self._sums[classes] / np.maximum(self._counts[classes, None], 1)
        best = int(np.argmax([(view * typical).sum() for view in planar]))
        labelled = classes < len(self._counts) - 1
        self._sums[classes[labelled]] += planar[best][labelled]
        self._counts[classes[labelled]] += 1
        return views[best]


def learnable_ids(volumes: Sequence[Points], min_presence: float) -> Array:
    ids, counts = np.unique(np.concatenate([v.ids for v in volumes]), return_counts=True)
    ids = ids[(ids != UNKNOWN) & (counts >= min_presence * len(volumes))]
    if not len(ids):
        raise CenderError("No id is in enough volumes; lower tracker.training.min_presence.")
    return ids


def training_examples(
    volumes: Sequence[Points],
    ids: Array,
    settings: TrackerSettings,
    seed: int,
    layout: Array | None = None,
) -> tuple[Array, Array]:
    """Features and classes of every neuron in the volumes and in their perturbed copies."""
    rng, heading = np.random.default_rng(seed), _Heading(ids, layout)
    volumes = sorted(volumes, key=lambda points: -points.labels)
    features, classes = [], []
    for index in progress(range(len(volumes) + settings.training.copies), "Computing features"):
        points = volumes[index % len(volumes)]
        if index >= len(volumes):
            points = perturbed(points, rng)
        classes.append(
            np.where(np.isin(points.ids, ids), np.searchsorted(ids, points.ids), len(ids))
        )
        view = heading.choose(framed(points, settings), classes[-1])
        features.append(features_in_frame(points, view, settings))
    return np.vstack(features), np.concatenate(classes)


def fit_recognizer(
    recognizer: Recognizer,
    training: Sequence[Points],
    validation: Sequence[Points],
    workspace: Workspace,
    layout: Array | None = None,
) -> None:
    """`layout`, the classes' straightened positions, fixes the heading that is learned."""
    settings, schedule = recognizer.settings, recognizer.settings.training
    arrays = training_examples(training, recognizer.ids, settings, workspace.seed, layout)
    examples = [torch.from_numpy(array) for array in arrays]
    scored = [(volume_features(points, settings), points.ids) for points in validation]
    fit(recognizer, "recognizer", examples, scored, schedule.epochs, schedule.batch_size, workspace)


def train_recognizer(
    training: Sequence[Points],
    validation: Sequence[Points],
    settings: TrackerSettings,
    workspace: Workspace,
) -> Recognizer:
    """From random weights, with a class for each of the user's ids."""
    torch.manual_seed(workspace.seed)
    recognizer = Recognizer(settings, learnable_ids(training, settings.training.min_presence))
    fit_recognizer(recognizer, training, validation, workspace)
    return recognizer
