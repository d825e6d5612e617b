"""What the detectors that learn share as Lightning modules, and the merging stage as one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from cender.config import load_config
from cender.core.errors import CenderError, VolumeError
from cender.core.methods import DETECTOR, MergeSettings, StoredModel, Weights
from cender.core.types import Array, Points, Regions, VoxelSize
from cender.detection.base import Detector, detect_volume, restore_settings
from cender.detection.calibration import MATCH_RADIUS, Calibration
from cender.detection.labelled import LabelledVolume, LabelledVolumes, complete_labels
from cender.detection.merging import merge_regions
from cender.geometry.assignment import match_most_within
from cender.geometry.boxes import mean_intensities
from cender.head.settings import HeadSettings
from cender.store.model import ModelFolder
from cender.training.data import Examples, VolumeBatch
from cender.training.devices import choose_dtype
from cender.training.module import HitRate, TrainableModule
from cender.training.own_parts import build_own_network, build_own_parts

LOWEST_SCORE = 0.1  # of the candidates that a calibration is fitted to


@dataclass(frozen=True)
class ImageVolume(VolumeBatch):
    """One whole volume to test or predict."""

    t: int
    image: Array  # (Z, Y, X) of the reference channel
    voxel: VoxelSize
    head: HeadSettings
    labels: Points | None


class CentreF1(HitRate):
    """The pooled F1 of centres that match labels one to one, as `cender evaluate` counts it.

    Args:
        radius: The distance in µm within which a centre may match a label.
    """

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


def _add_missing_calibration(_: Any, weights: dict[str, Tensor], prefix: str, *__: Any) -> None:
    """Models of formats 1 and 2 have none, so their scores stay as the network gives them."""
    weights.setdefault(f"{prefix}calibration_line", torch.tensor(Calibration()))


class NetworkDetector(TrainableModule, _NeuronFinder, Detector):
    """A detector that is a network. It starts from the shipped weights if they fit its design."""

    part = group = DETECTOR
    default_threshold: ClassVar[float]
    network: torch.nn.Module
    calibration_line: Tensor
    has_learned = False  # whether it was given the weights of a model

    def finish(self, pretrained: bool, **arguments: Any) -> None:
        """End a constructor, once the network is there."""
        self.centre_f1 = CentreF1()
        self.register_buffer("calibration_line", torch.tensor(Calibration()))
        self.register_load_state_dict_pre_hook(_add_missing_calibration)
        if pretrained and self.starts_from_shipped(self.settings):
            self.load_weights(ModelFolder.shipped(self.settings))
        self.record_arguments(pretrained=False, **arguments)

    @staticmethod
    def starts_from_shipped(settings: Any) -> bool:
        if not settings.training.pretrained or isinstance(settings.network, dict):
            return False
        return ModelFolder.shipped(settings).restore_design(DETECTOR, settings) == settings

    @classmethod
    def load_shipped(cls, settings: Any) -> Self:
        """Load the shipped weights in their own design, with any threshold of the user's."""
        config = load_config({DETECTOR: cls.method})
        shipped = cls.load(config.detector, config.merge, ModelFolder.shipped(config.detector))
        users = {"threshold": settings.threshold, "precision": settings.precision}
        shipped.settings = shipped.settings.model_copy(update=users)
        return shipped

    def start_from(self, other: "NetworkDetector") -> None:
        self.network.load_state_dict(other.network.state_dict())
        self.calibration, self.has_learned = other.calibration, True
        self.scores |= {"threshold": other.threshold}

    @property
    def calibration(self) -> Calibration:
        """The map from the network's scores to chances."""
        return Calibration(*self.calibration_line.tolist())

    @calibration.setter
    def calibration(self, calibration: Calibration) -> None:
        self.calibration_line = self.calibration_line.new_tensor(calibration)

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
    def complete_labels(
        cls, settings: Any, labelled: LabelledVolumes, shipped: "NetworkDetector"
    ) -> tuple[list[LabelledVolume], list[LabelledVolume]]:
        size = getattr(settings.training, "nucleus_size", None)
        return complete_labels(labelled, shipped.find, settings.training.labels, size)

    @classmethod
    def draw_examples(
        cls, settings: Any, training: Sequence[LabelledVolume], validation: Sequence[LabelledVolume]
    ) -> Examples:
        raise NotImplementedError

    @classmethod
    def build_examples(cls, settings: Any, labelled: LabelledVolumes) -> Examples:
        volumes = cls.complete_labels(settings, labelled, cls.load_shipped(settings))
        return cls.draw_examples(settings, *volumes)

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
        self.scores, self.has_learned = {"threshold": model.entry(DETECTOR, "threshold")}, True

    def to_weights(self) -> dict[str, Weights]:
        return self.pack(threshold=self.threshold)

    def log_validation(self, **scores: float) -> None:
        threshold = self.scores.get("threshold")
        super().log_validation(**scores)
        if threshold is not None:  # the one that came with the weights stands, unless it is tuned
            self.scores.setdefault("threshold", threshold)

    def find_above(
        self, volume: Array, voxel: VoxelSize, hull: Array, calibration: Calibration, least: float
    ) -> Points:
        """Return the nuclei whose calibrated score is at `least` that."""
        raise NotImplementedError

    def find(self, volume: Array, voxel: VoxelSize, hull: Array) -> Points:
        return self.find_above(volume, voxel, hull, self.calibration, self.threshold)

    def describe_arithmetic(self, device: torch.device) -> str:
        dtype = choose_dtype(device, self.settings.precision)
        return f"cpu ({dtype})" if device.type == "cpu" else device.type

    def find_candidates(self, volume: Array, voxel: VoxelSize, hull: Array) -> Points:
        """Return unlikely nuclei too, with the network's own scores."""
        return self.find_above(volume, voxel, hull, Calibration(), LOWEST_SCORE)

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

    Examples:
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
