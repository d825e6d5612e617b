"""The multi-field detector as a Lightning module."""

import logging
from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Self

import numpy as np
import torch
from pytorch_lightning.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor

from cender.core.methods import DETECTOR, StoredModel, Weights
from cender.core.types import Array, Points, Regions, VoxelSize
from cender.detection.base import Detector, restore_settings
from cender.detection.labelled import LabelledVolumes
from cender.detection.merging import MergeSettings, merge_regions
from cender.detection.multifield.anchors import anchor_targets, build_anchors, decode_regions
from cender.detection.multifield.crop import Crop, crop_head, find_peaks
from cender.detection.multifield.data import LabelledAnchors, flip_fields, label_all_anchors
from cender.detection.multifield.losses import RegionF1, anchor_loss
from cender.detection.multifield.network import build_network
from cender.detection.multifield.settings import MultiFieldDesign, MultiFieldSettings
from cender.geometry.boxes import mean_intensities
from cender.training.devices import shared_batcher, to_device
from cender.training.fit import TrainingContext, fit
from cender.training.module import BestEpochModule

DEFAULT_THRESHOLD = 0.5
ANCHORS_PER_PASS = {"compact": 512, "paper": 128}
FIELD_VALUES_PER_BATCH = 50_000_000  # 22,000 peaks' worth with the shipped design

log = logging.getLogger(__name__)


def _split_peaks(peaks: Array, design: MultiFieldDesign) -> list[Array]:
    """Split the peaks into runs of whole slices whose fields fit in memory."""
    values = len(design.anchors) * design.channels * design.field_pixels**2
    earlier = np.searchsorted(peaks[:, 0], peaks[:, 0])
    return np.split(peaks, 1 + np.flatnonzero(np.diff(earlier * values // FIELD_VALUES_PER_BATCH)))


class MultiFieldDetector(BestEpochModule, Detector):
    settings: MultiFieldSettings
    batch_setting = "detector.training.batch_size"

    def __init__(self, settings: MultiFieldSettings, merge: MergeSettings) -> None:
        super().__init__()
        self.settings, self.merge = settings, merge
        self.network = build_network(settings)
        self.network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        thresholds = np.arange(4, 17) / 20 if settings.threshold is None else [settings.threshold]
        self.f1 = RegionF1(np.array(thresholds))

    @property
    def threshold(self) -> float:
        """The score that a region needs: the user's, or else the best on the validation volumes."""
        if self.settings.threshold is not None:
            return self.settings.threshold
        return self.best_scores.get("threshold", DEFAULT_THRESHOLD)

    def forward(self, fields: Tensor) -> Tensor:
        return self.network(fields.to(torch.float32, memory_format=torch.channels_last)).float()

    @torch.no_grad()
    def predict_anchors(self, fields: Array) -> Array:
        """Run the network on any number of anchors, in passes of bounded memory."""
        anchors, device = torch.from_numpy(fields), self.device
        batcher = shared_batcher(device, "anchor", ANCHORS_PER_PASS[self.settings.network])
        parts = batcher.map(len(anchors), lambda rows: self(to_device(anchors[rows], device)))
        return torch.cat(parts).cpu().numpy()

    def find(self, volume: Array, voxel: VoxelSize, hull: Array) -> Points:
        settings, found = self.settings, []
        crop = crop_head(volume, voxel, hull, settings)
        if not len(peaks := find_peaks(crop, settings.peaks)):
            return Points.none()
        for part in _split_peaks(peaks, settings):
            anchors = build_anchors(part, crop, settings)
            output = self.predict_anchors(anchors.fields)
            found.append(decode_regions(anchors, output, self.threshold, settings.max_overlap))
            del anchors  # or two batches of fields would be in memory at once
        return self.merge_slices(found, crop)

    def merge_slices(self, found: list[tuple[Regions, Array | None]], crop: Crop) -> Points:
        """Merge the regions and depths of each run of slices into neurons."""
        regions = reduce(add, (regions for regions, _ in found))
        known = [depths for _, depths in found if depths is not None]
        intensities = mean_intensities(
            crop.image,
            np.rint(regions.z / crop.z_step).astype(int),
            (regions.boxes - np.tile(crop.origin, 2)) / crop.pixel,
        )
        # A single plane says nothing of depth, and no centre may leave the recording.
        deepest = (len(crop.image) - 1) * crop.z_step
        depths = np.concatenate(known).clip(0, deepest) if known else None
        return merge_regions(regions, crop.z_step, self.merge, intensities, depths)

    @classmethod
    def load(cls, settings: MultiFieldSettings, merge: MergeSettings, model: StoredModel) -> Self:
        if model.is_shipped and settings.network == "paper":
            log.warning(
                "No detector ships for preset=paper, so a compact network stands in. "
                "`cender train preset=paper` makes one."
            )
        detector = cls(restore_settings(settings, model), merge)
        model.load(DETECTOR, detector.load_state_dict)
        return detector.eval()

    def to_weights(self) -> dict[str, Weights]:
        return {DETECTOR: self.pack(self.settings, threshold=self.threshold)}

    @classmethod
    def fit(
        cls,
        settings: MultiFieldSettings,
        merge: MergeSettings,
        labelled: LabelledVolumes,
        shipped: StoredModel,
        context: TrainingContext,
    ) -> "MultiFieldDetector":
        examples, count = label_all_anchors(labelled, settings), labelled.training_count
        if settings.network == "paper" and context.device.type == "cpu":
            log.warning(
                "The published detector takes days to train on a CPU; "
                "training.detector=false leaves it out."
            )
        return train_multifield(examples[:count], examples[count:], settings, merge, context)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        fields, targets = flip_fields(batch[0], batch[1], *(torch.rand(3) < 0.5).tolist())
        loss = anchor_loss(self(fields), targets, self.settings.training)
        self.log_loss(loss, len(fields))
        return loss

    def validation_step(self, batch: LabelledAnchors) -> None:
        anchors, truth = batch
        lowest, overlap = self.f1.thresholds.min(), self.settings.max_overlap
        regions, _ = decode_regions(anchors, self.predict_anchors(anchors.fields), lowest, overlap)
        self.f1.update(regions, truth.regions or Regions.empty())

    def on_validation_epoch_end(self) -> None:
        f1 = self.f1.compute()
        self.f1.reset()
        best, threshold = float(f1.max()), float(self.f1.thresholds[int(f1.argmax())])
        self.track_best(best, {"f1_2d": best, "threshold": threshold})

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        training = self.settings.training
        optimizer = torch.optim.SGD(
            self.parameters(),
            training.learning_rate,
            training.momentum,
            weight_decay=training.weight_decay,
        )
        steps = int(self.trainer.estimated_stepping_batches) // training.epochs
        restarts = torch.optim.lr_scheduler.CosineAnnealingWarmRestarts(
            optimizer, training.first_period * steps, training.period_multiplier
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": restarts, "interval": "step"}}


def train_multifield(
    training: Sequence[LabelledAnchors],
    validation: Sequence[LabelledAnchors],
    settings: MultiFieldSettings,
    merge: MergeSettings,
    context: TrainingContext,
) -> MultiFieldDetector:
    """Learn from volumes' anchors and their true neurons, which must have regions."""
    torch.manual_seed(context.seed)
    detector, schedule = MultiFieldDetector(settings, merge), settings.training
    fields = np.concatenate([anchors.fields for anchors, _ in training], dtype=np.float16)
    targets = np.concatenate([anchor_targets(*volume, schedule) for volume in training])
    examples = torch.from_numpy(fields), torch.from_numpy(targets)
    fit(detector, "detector", examples, validation, schedule.epochs, schedule.batch_size, context)
    return detector
