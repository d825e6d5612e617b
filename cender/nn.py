"""cender's Lightning modules and DataModules, and the parts that a researcher may replace.

The commands use these same classes.
"""

from typing import Any

import numpy as np

from cender.core.errors import CenderError
from cender.core.types import Points, Regions
from cender.datamodules import DetectionDataModule, NamingDataModule, RecognitionDataModule
from cender.detection.base import Detector
from cender.detection.dense.losses import VoteLoss
from cender.detection.dense.module import DenseDetector
from cender.detection.module import CentreF1, NeuronMerger
from cender.detection.multifield.losses import AnchorLoss, RegionF1
from cender.detection.multifield.module import MultiFieldDetector
from cender.matcher.data import HeadBatch
from cender.matcher.module import MatchLoss, NameMatcher
from cender.matcher.network import MatcherOutput
from cender.tracking.base import Identities, Tracker, TrackingInput
from cender.tracking.recognizer.features import (
    density_feature,
    grid_feature,
    knn_feature,
    nearest_offsets,
    volume_features,
)
from cender.tracking.recognizer.losses import MarginLoss, Top1
from cender.tracking.recognizer.module import Recognizer

__all__ = [
    "AnchorLoss",
    "CentreF1",
    "DenseDetector",
    "DetectionDataModule",
    "Detector",
    "HeadBatch",
    "Identities",
    "MarginLoss",
    "MatchLoss",
    "MatcherOutput",
    "MultiFieldDetector",
    "NameMatcher",
    "NamingDataModule",
    "NeuronMerger",
    "Points",
    "RecognitionDataModule",
    "Recognizer",
    "RegionF1",
    "Regions",
    "Top1",
    "Tracker",
    "TrackingInput",
    "VoteLoss",
    "build_features",
    "density_feature",
    "grid_feature",
    "knn_feature",
    "nearest_offsets",
]


def build_features(neurons: Any, **settings: Any) -> Any:
    """Compute what the recognizer knows of each neuron of one volume.

    Args:
        neurons: The (N, 3) centres as x, y, z in µm, or `Points`.
        **settings: Those of `cender train`, such as `preset="paper"` or `tracker={"k": 8}`.

    Returns:
        A (headings, N, features) array. There are two headings where the nose may be at either end.

    Examples:
        >>> nn.build_features(np.random.default_rng(0).normal(0, 9, (50, 3))).shape
        (2, 50, 145)
    """
    if not isinstance(neurons, Points):
        neurons = Points.unidentified(np.asarray(neurons, float))
    if neurons.positions.shape[1:] != (3,) or not len(neurons):
        raise CenderError("The neurons must be an (N, 3) array of x, y, z in µm, with N above 0.")
    return volume_features(neurons, Recognizer.read_settings(settings))
