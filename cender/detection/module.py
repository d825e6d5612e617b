"""What the detectors that learn share as Lightning modules, and the merging stage as one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from pytorch_lightning import LightningModule

from cender.config import load_config
from cender.core.errors import CenderError, VolumeError
from cender.core.methods import DETECTOR, MergeSettings, StoredModel, Weights
from cender.core.types import Array, Points, Regions, VoxelSize
from cender.detection.base import Detector, detect_volume, restore_settings
from cender.detection.labelled import LabelledVolumes
from cender.detection.merging import merge_regions
from cender.geometry.assignment import match_most_within
from cender.geometry.boxes import mean_intensities
from cender.head.settings import HeadSettings
from cender.store.model import ModelFolder
from cender.training.data import Examples, VolumeBatch
from cender.training.module import HitRate, TrainableModule
from cender.training.own_parts import build_own_network, build_own_parts

MATCH_RADIUS = 3.0  # µm from a centre to its label


@dataclass(frozen=True)
class ImageVolume(VolumeBatch):
    """One whole volume to test or predict."""

    t: int
    image: Array  # (Z, Y, X) of the reference channel
    voxel: VoxelSize
    head: HeadSettings
    labels: Points | None


class CentreF1(HitRate):
    """The pooled F1 of centres that match labels one to one, as `cender evaluate` counts it."""

    def __init__(self, radius: float = MATCH_RADIUS) -> None:
        super().__init__()
        self.radius = radius

    def update(self, found: Array, true: Array) -> None:
        """Add one volume's (N, 3) centres and (M, 3) labels, in µm."""
        self.count(2 * len(match_most_within(found, true, self.radius)[0]), len(found) + len(true))


class _NeuronFinder(LightningModule):
    """Tests and predicts by the neurons that it finds in whole volumes."""

    centre_f1: CentreF1

    def find_neurons(self, volume: ImageVolume) -> Points:
        raise NotImplementedError

    def test_step(self, batch: ImageVolume, batch_idx: int = 0) -> None:
        assert batch.labels is not None
        self.centre_f1.update(self.find_neurons(batch).positions, batch.labels.positions)

    def on_test_epoch_end(self) -> None:
        self.log("test/f1", self.centre_f1.compute())
        self.centre_f1.reset()

    def predict_step(self, batch: ImageVolume, batch_idx: int = 0) -> pd.DataFrame:
        x, y, z = self.find_neurons(batch).positions.T
        return pd.DataFrame({"t": np.full(len(x), batch.t), "x": x, "y": y, "z": z})


class NetworkDetector(TrainableModule, _NeuronFinder, Detector):
    """A detector that is a network. It starts from the shipped weights if they fit its design."""

    part = group = DETECTOR
    default_threshold: ClassVar[float]

    def finish(self, pretrained: bool, **arguments: Any) -> None:
        """End a constructor, once the network is there."""
        self.centre_f1 = CentreF1()
        if pretrained and not isinstance(self.settings.network, dict):
            shipped = ModelFolder.shipped(self.settings)
            if shipped.restore_design(DETECTOR, self.settings) == self.settings:
                self.load_weights(shipped)
        self.record_arguments(pretrained=False, **arguments)

    @property
    def threshold(self) -> float:
        """The score that a nucleus needs: the user's, or else the one that training chose."""
        if self.settings.threshold is not None:
            return self.settings.threshold
        return self.scores.get("threshold", self.default_threshold)

    @classmethod
    def count_channels(cls, settings: Any) -> int:
        """Return the number of channels that the network gets."""
        raise NotImplementedError

    @classmethod
    def build_examples(cls, settings: Any, labelled: LabelledVolumes) -> Examples:
        raise NotImplementedError

    @classmethod
    def from_settings(cls, settings: Any, **arguments: Any) -> Self:
        """Build it with random weights, and any parts that the user's config names."""
        build: Callable[..., Self] = cls
        parts = build_own_parts(settings, in_channels=cls.count_channels(settings))
        return build(detector=settings, pretrained=False, **parts, **arguments)

    @classmethod
    def read_arguments(cls, model: StoredModel) -> dict[str, Any]:
        return {"pretrained": False}

    @classmethod
    def load(cls, settings: Any, merge: MergeSettings | None, model: StoredModel) -> Self:
        build: Callable[..., Self] = cls
        settings = restore_settings(settings, model)
        network = build_own_network(settings, in_channels=cls.count_channels(settings))
        detector = build(network=network, pretrained=False, detector=settings, merge=merge)
        detector.load_weights(model)
        return detector.eval()

    def load_weights(self, model: StoredModel) -> None:
        super().load_weights(model)
        self.scores = {"threshold": model.entry(DETECTOR, "threshold")}

    def to_weights(self) -> dict[str, Weights]:
        return self.pack(threshold=self.threshold)

    def find_neurons(self, volume: ImageVolume) -> Points:
        try:
            return detect_volume(volume.image, volume.voxel, self, volume.head)
        except VolumeError:  # such as a volume of noise, which `cender run` skips too
            return Points.none()


class NeuronMerger(_NeuronFinder):
    """Merges the boxes of successive slices into neurons, by the Hungarian method (Eq 1).

    It has no weights. With a trainer, it merges the labels' own boxes, logs `validation/f1` and
    `test/f1` against the labels' centres, and predicts a table of t, x, y, z for each volume.

    Args:
        **settings: Those of `cender train`, such as `merge={"min_iou": 0.2}`.

    Example:
        >>> boxes = np.array([[0, 0, 3, 3], [0.3, 0, 3.3, 3]])  # µm
        >>> regions = nn.Regions(boxes, z=np.array([0, 1.5]), score=np.ones(2), neuron=np.arange(2))
        >>> len(nn.NeuronMerger()(regions, z_step=1.5))
        1
    """

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        typed = settings.get("merge")
        if not isinstance(typed, MergeSettings):
            typed = load_config({"detector": "multifield"} | settings).merge
        self.settings = typed
        self.centre_f1 = CentreF1()
        self.hparams.update(merge=self.settings.model_dump())

    def forward(
        self,
        regions: Regions,
        z_step: float,
        intensities: Array | None = None,
        depths: Array | None = None,
    ) -> Points:
        """Each region may have its mean intensity, and the z of its nucleus's centre."""
        return merge_regions(regions, z_step, self.settings, intensities, depths)

    def find_neurons(self, volume: ImageVolume) -> Points:
        if volume.labels is None:
            return Points.none()
        if not (regions := volume.labels.regions):
            raise CenderError(
                f"The labels of volume {volume.t} are centres, so there is nothing to merge; give "
                "labels with boxes, such as a results folder or regions.csv."
            )
        voxel = volume.voxel
        slices, boxes = (
            np.rint(regions.z / voxel.z).astype(int),
            regions.boxes / np.tile(voxel[:2], 2),
        )
        return self(regions, voxel.z, mean_intensities(volume.image, slices, boxes))

    def training_step(self, batch: ImageVolume, batch_idx: int = 0) -> None:
        """There is nothing to learn."""

    def configure_optimizers(self) -> None:
        return None

    def validation_step(self, batch: ImageVolume, batch_idx: int = 0) -> None:
        self.test_step(batch)

    def on_validation_epoch_end(self) -> None:
        self.log("validation/f1", self.centre_f1.compute())
        self.centre_f1.reset()
