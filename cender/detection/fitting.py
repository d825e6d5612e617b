"""How a detector learns from the user's volumes, and is checked against the shipped weights."""

import logging
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor

from cender.core.errors import VolumeError
from cender.core.methods import MergeSettings
from cender.detection.calibration import Marks, choose_threshold, fit_calibration
from cender.detection.labelled import LabelledVolume, LabelledVolumes
from cender.detection.module import NetworkDetector
from cender.geometry.hulls import halve_hull, is_in_hull
from cender.training.fit import TrainingContext, fit

ENOUGH_HELD_OUT = 4  # volumes; with fewer, more trainings hold out others
MAX_FOLDS = 3
MIN_HALVED_LABELS = 40  # a single volume with fewer cannot score its own halves

D = TypeVar("D", bound=NetworkDetector)

log = logging.getLogger(__name__)


class Fold(NamedTuple):
    training: list[LabelledVolume]
    held_out: list[LabelledVolume]


def plan_more_folds(first: Fold) -> list[Fold]:
    """Hold out other volumes in turn, until enough are. A single one is cut into two halves."""
    volumes, size = first.training + first.held_out, max(len(first.held_out), 1)
    spare = [volume for volume in first.training if volume.is_complete]
    if len(volumes) == 1:
        if not spare or len((whole := spare[0]).centres) < MIN_HALVED_LABELS:
            return []
        hulls = halve_hull(whole.hull, whole.centres[:, :2])
        one, other = (replace(whole, hull=hull) for hull in hulls)
        return [Fold([one], [other]), Fold([other], [one])]
    wanted = spare[: max(ENOUGH_HELD_OUT - len(first.held_out), 0)]
    groups = [wanted[start : start + size] for start in range(0, len(wanted), size)]
    return [Fold([v for v in volumes if v not in g], g) for g in groups[: MAX_FOLDS - 1]]


def mark_volume(detector: NetworkDetector, labelled: LabelledVolume) -> Marks:
    """Compare the detector's candidates with the labels, within the volume's hull."""
    labels = labelled.centres
    try:
        found = detector.find_candidates(labelled.volume, labelled.voxel, labelled.hull)
    except VolumeError:  # as when a ruined network marks everything
        return Marks(np.empty(0), np.empty(0, bool), len(labels))
    kept = is_in_hull(found.positions[:, :2], labelled.hull)
    return Marks.match(found.positions[kept], found.scores[kept], labels)


def calibrate(detector: NetworkDetector, marks: Marks) -> float:
    """Fit the detector's calibration and threshold to held-out marks, and return its F1 on them."""
    detector.calibration = calibration = fit_calibration(marks, detector.calibration)
    detector.scores |= {"threshold": choose_threshold(marks, calibration)}
    f1 = marks.measure_f1(calibration, detector.threshold)
    detector.scores |= {"f1_held_out": f1}
    return f1


def blend_weights(module: LightningModule, other: Mapping[str, Tensor], share: float) -> None:
    """Move the module's weights that `share` of the way to the other's."""
    for name, weights in module.state_dict().items():
        if name in other and weights.is_floating_point():
            weights.lerp_(other[name].to(weights), share)


class AverageWithStart(Callback):
    """Validates the mean of the trained and the starting weights, which count as one volume.

    A few volumes show little of what may come into view, and the rest would be forgotten.
    """

    def __init__(self, start: LightningModule, volumes: int) -> None:
        self._start, self._share = start.state_dict(), 1 / (volumes + 1)

    def average(self, module: LightningModule) -> None:
        blend_weights(module, self._start, self._share)

    def on_validation_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._trained = deepcopy(module.state_dict())
        self.average(module)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        module.load_state_dict(self._trained)


def _train(build: Callable[[], D], fold: Fold, start: D | None, context: TrainingContext) -> D:
    torch.manual_seed(context.seed)
    settings = (detector := build()).settings
    examples, epochs = detector.draw_examples(settings, *fold), settings.training.epochs
    if start is None:
        fit(detector, examples, epochs, context)
        return detector
    detector.start_from(start)
    averaging = AverageWithStart(start, len(fold.training))
    fit(detector, examples, epochs, context, averaging)
    averaging.average(detector)
    return detector


def _cross_validate(
    detector: D, build: Callable[[], D], folds: Sequence[Fold], start: D, context: TrainingContext
) -> list[Marks]:
    """Train on each fold, average the results into `detector`, and return the held-out marks."""
    marks = []
    for number, fold in enumerate(folds, 2):
        log.info("Training the detector again, with other labels held out (%d).", number)
        folder = context.checkpoints / f"fold-{number}"
        unlogged = replace(context, checkpoints=folder, logs=folder, loggers=())
        other = _train(build, Fold(fold.training, []), start, unlogged)
        marks += [mark_volume(other, volume) for volume in fold.held_out]
        blend_weights(detector, other.state_dict(), 1 / number)
    return marks


def fit_detector(
    kind: type[D],
    settings: Any,
    merge: MergeSettings,
    labelled: LabelledVolumes,
    context: TrainingContext,
    calibrates: bool = True,
) -> D:
    """Train, calibrate on held-out labels, and keep the shipped weights if they do better there."""
    shipped = kind.load_shipped(settings)
    first = Fold(*kind.complete_labels(settings, labelled, shipped))
    start = shipped if kind.starts_from_shipped(settings) else None

    def build() -> D:
        return kind.from_settings(settings, merge=merge)

    detector = _train(build, first, start, context)
    if not calibrates:
        return detector
    held_out, marks = first.held_out, [mark_volume(detector, v) for v in first.held_out]
    # The user's callbacks and trainer options are meant for one training.
    if start and labelled.validates and not (context.callbacks or context.hardware.options):
        folds = plan_more_folds(first)
        held_out = held_out + [volume for fold in folds for volume in fold.held_out]
        marks += _cross_validate(detector, build, folds, start, context)
    if not held_out:
        return detector
    trained = calibrate(detector, Marks.join(marks))
    before = calibrate(shipped, Marks.join([mark_volume(shipped, v) for v in held_out]))
    detector.scores |= {"f1_held_out_shipped": before}
    verdict = f"On held-out labels, F1 is {trained:.3f} trained and {before:.3f} as shipped"
    if trained >= before:
        log.info("%s.", verdict)
    elif start:
        detector.start_from(shipped)
        log.warning("%s, so the shipped weights are kept, with a threshold to suit you.", verdict)
    else:
        log.warning("%s. Train for longer, or start from the shipped weights.", verdict)
    return detector
