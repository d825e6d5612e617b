"""From the user's labelled volumes to a trained detector and tracker."""

from dataclasses import replace

from cender.config import Config
from cender.core.types import Points, Recording
from cender.datamodules import DetectionDataModule, RecognitionDataModule
from cender.detection.base import Detector, detector_class
from cender.inputs.splitting import Split
from cender.io.tables import VolumeKey
from cender.tracking.base import Tracker, tracker_class
from cender.training.fit import TrainingContext


def train_detector(
    recording: Recording,
    labels: dict[int, Points],
    split: Split,
    config: Config,
    context: TrainingContext,
) -> Detector:
    data, settings = DetectionDataModule.from_volumes(labels, split, config), config.detector
    labelled = data.label_volumes(recording)
    return detector_class(settings).fit(
        settings, config.merge, labelled, replace(context, data=data)
    )


def train_tracker(
    recording: Recording | None,
    labels: dict[VolumeKey, Points],
    split: Split,
    config: Config,
    context: TrainingContext,
) -> Tracker:
    """Volumes outside the `split` count as unlabelled."""
    data, settings = RecognitionDataModule.from_volumes(labels, split, config), config.tracker
    training, validation, unlabelled = data.group_volumes(settings, recording)
    context = replace(context, data=data)
    return tracker_class(settings).fit(settings, training, validation, unlabelled, context)
