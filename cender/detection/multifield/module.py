"""The multi-field detector as a Lightning module."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import CosineAnnealingWarmRestarts

from cender.core.methods import MergeSettings, StoredModel
from cender.core.types import Array, Points, Regions, VoxelSize
from cender.detection.calibration import Calibration
from cender.detection.fitting import fit_detector
from cender.detection.labelled import LabelledVolume, LabelledVolumes
from cender.detection.module import NetworkDetector, NeuronMerger
from cender.detection.multifield.anchors import build_anchors, decode_regions
from cender.detection.multifield.crop import Crop, crop_head, find_peaks, spread_over_slabs
from cender.detection.multifield.data import (
    LabelledAnchors,
    RehearsedRows,
    flip_depths,
    flip_fields,
    label_anchors,
    stack_rows,
)
from cender.detection.multifield.losses import AnchorLoss, RegionF1
from cender.detection.multifield.network import build_network
from cender.detection.multifield.settings import MultiFieldDesign, MultiFieldSettings
from cender.geometry.boxes import mean_intensities
from cender.training.data import Examples, Rows
from cender.training.devices import autocast, computing_in, shared_batcher, to_device
from cender.training.fit import TrainingContext
from cender.training.module import OptimizerFactory
from cender.training.own_parts import probe_network

ANCHORS_PER_PASS, ANCHORS_PER_COMPACT_PASS = 128, 512
BOX_SCORE = 0.5  # that a box needs, if its neuron has a better one
RATE, TUNING_RATE = 0.05, 0.015  # from random weights, and from the shipped ones
FIELD_VALUES_PER_BATCH = 50_000_000  # 22,000 peaks' worth with the shipped design

log = logging.getLogger(__name__)


def _split_peaks(peaks: Array, design: MultiFieldDesign) -> list[Array]:
    """Split the peaks into runs of whole slices whose fields fit in memory."""
    values = len(design.anchors) * design.channels * design.field_pixels**2
    earlier = np.searchsorted(peaks[:, 0], peaks[:, 0])
    return np.split(peaks, 1 + np.flatnonzero(np.diff(earlier * values // FIELD_VALUES_PER_BATCH)))


def _choose_box_score(calibration: Calibration, threshold: float) -> float:
    """Return the network's score that a box needs. Uncalibrated, each must reach the threshold."""
    if calibration == Calibration():
        return threshold
    return min(calibration.invert(threshold), BOX_SCORE)


def _keep_likely(neurons: Points, calibration: Calibration, threshold: float) -> Points:
    """Give every box its neuron's chance, and drop the neurons below the threshold."""
    if calibration == Calibration() or not neurons.regions:
        return neurons
    chances = calibration(neurons.scores)
    regions = replace(neurons.regions, score=chances[neurons.regions.neuron])
    return replace(neurons, regions=regions).select(chances >= threshold)


class MultiFieldDetector(NetworkDetector):
    """Scores a box on each peak from fields of several sizes around it (Wu et al. 2022, Fig 3).

    It logs `loss`, `validation/f1_2d` and `test/f1`, and predicts a table of t, x, y, z for each
    volume. Validation in `fit` also tunes its threshold, unless the settings give one.

    Args:
        network: A module from (anchors, channels, side, side) to (anchors, 6): a logit, shifts in
            x and y, log growths in x and y, and a shift in depth, which may be left out.
        loss: A function of that output and its targets, in place of `AnchorLoss`.
        optimizer: A function from the parameters to an optimizer, in place of SGD.
        pretrained: Whether to start from the shipped weights, if the design is theirs.
        **settings: Those of `cender train`, such as `preset="paper"` or `detector={"width": 16}`.

    Examples:
        >>> data = nn.DetectionDataModule("worm.tif", labels="labels.csv", detector="multifield")
        >>> Trainer(max_epochs=1).fit(nn.MultiFieldDetector(), datamodule=data)
    """

    method, default_threshold = "multifield", 0.5
    batch_setting = "detector.training.batch_size"
    settings: MultiFieldSettings

    def __init__(
        self,
        *,
        network: nn.Module | None = None,
        loss: Callable[[Tensor, Tensor], Tensor] | None = None,
        optimizer: OptimizerFactory | None = None,
        pretrained: bool = True,
        **settings: Any,
    ) -> None:
        super().__init__(settings, network, loss, optimizer)
        design, schedule = self.settings, self.settings.training
        self.network = build_network(design) if network is None else network
        if network is not None:
            blank = torch.zeros(2, design.channels, design.field_pixels, design.field_pixels)
            probe_network(network, blank, "(anchors, 6)", {(2, 5), (2, 6)}.__contains__)
        self.network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.loss = AnchorLoss(schedule.box_loss, schedule.box_weight) if loss is None else loss
        merging = {k: v for k, v in settings.items() if k.split(".")[0] in ("preset", "merge")}
        self.merger = NeuronMerger(**merging)
        thresholds = np.arange(4, 17) / 20 if design.threshold is None else [design.threshold]
        self.f1 = RegionF1(np.array(thresholds))
        self.finish(pretrained, **self.merger.hparams)

    @classmethod
    def count_channels(cls, settings: MultiFieldSettings) -> int:
        return settings.channels

    def forward(self, fields: Tensor) -> Tensor:
        fields = fields.to(torch.float32, memory_format=torch.channels_last)
        with computing_in(self.settings.precision, self.device) as dtype, autocast(fields, dtype):
            return self.network(fields).float()

    @torch.no_grad()
    def predict_anchors(self, fields: Array) -> Array:
        """Run the network on any number of anchors, in passes of bounded memory."""
        anchors, device = torch.from_numpy(fields), self.device
        size = ANCHORS_PER_COMPACT_PASS if self.settings.network == "compact" else ANCHORS_PER_PASS
        batcher = shared_batcher(device, "anchor", size)
        parts = batcher.map(len(anchors), lambda rows: self(to_device(anchors[rows], device)))
        return torch.cat(parts).cpu().numpy()

    def find_above(
        self, volume: Array, voxel: VoxelSize, hull: Array, calibration: Calibration, least: float
    ) -> Points:
        settings, found = self.settings, []
        crop = crop_head(volume, voxel, hull, settings)
        if not len(peaks := find_peaks(crop, settings.peaks)):
            return Points.none()
        floor = _choose_box_score(calibration, least)
        for part in _split_peaks(peaks, settings):
            anchors = build_anchors(part, crop, settings)
            output = self.predict_anchors(anchors.fields)
            found.append(decode_regions(anchors, output, floor, settings.max_overlap))
            del anchors  # or two batches of fields would be in memory at once
        neurons = _keep_likely(self.merge_slices(found, crop), calibration, least)
        return spread_over_slabs(neurons, crop.slab, voxel.z, len(volume))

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
        deepest = crop.top + (len(crop.image) - 1) * crop.z_step
        depths = np.concatenate(known).clip(0, deepest) if known else None
        return self.merger(regions, crop.z_step, intensities, depths)

    @classmethod
    def load(cls, settings: Any, merge: MergeSettings | None, model: StoredModel) -> Self:
        if model.is_shipped and settings.network == "paper":
            log.warning(
                "No detector ships for preset=paper, so a compact network stands in. "
                "`cender train preset=paper` makes one."
            )
        return super().load(settings, merge, model)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if "calibration_line" not in checkpoint["state_dict"]:  # release 0.6.0 knew no slabs
            self.settings = self.settings.model_copy(update={"slab": None})
            self.record_arguments()

    @classmethod
    def draw_examples(
        cls,
        settings: MultiFieldSettings,
        training: Sequence[LabelledVolume],
        validation: Sequence[LabelledVolume],
    ) -> Examples:
        if cls.starts_from_shipped(settings):
            rows: Rows = RehearsedRows(training, settings)
        else:
            rows = Rows(*stack_rows(training, settings))
        held_out = [label_anchors(volume, settings) for volume in validation]
        return Examples(rows, settings.training.batch_size, held_out)

    @classmethod
    def fit(
        cls,
        settings: MultiFieldSettings,
        merge: MergeSettings,
        labelled: LabelledVolumes,
        context: TrainingContext,
    ) -> "MultiFieldDetector":
        is_published = settings.network == "paper"
        if is_published and context.hardware.device.type == "cpu":
            log.warning(
                "The published detector takes days to train on a CPU; "
                "training.detector=false leaves it out."
            )
        return fit_detector(cls, settings, merge, labelled, context, calibrates=not is_published)

    def training_step(self, batch: Sequence[Tensor], batch_idx: int = 0) -> Tensor:
        fields, targets = flip_fields(batch[0], batch[1], *(torch.rand(3) < 0.5).tolist())
        if (order := self.settings.upside_down) and torch.rand(()) < 0.5:
            fields, targets = flip_depths(fields, targets, order)
        loss = self.loss(self(fields), targets)
        self.log_loss(loss, len(fields))
        return loss

    def validation_step(self, batch: LabelledAnchors, batch_idx: int = 0) -> None:
        anchors, lowest = batch.anchors, self.f1.thresholds.min()
        output = self.predict_anchors(anchors.fields) if len(anchors.z) else np.empty((0, 6))
        floor = _choose_box_score(calibration := self.calibration, lowest)
        regions, depths = decode_regions(anchors, output, floor, self.settings.max_overlap)
        neurons = _keep_likely(
            self.merger(regions, batch.z_step, None, depths), calibration, lowest
        )
        self.f1.update(neurons.regions or Regions.empty(), batch.truth.regions or Regions.empty())

    def on_validation_epoch_end(self) -> None:
        f1 = self.f1.compute()
        self.f1.reset()
        threshold = float(self.f1.thresholds[int(f1.argmax())])
        self.log_validation(f1_2d=float(f1.max()), threshold=threshold)

    def default_optimizer(self) -> Optimizer:
        training = self.settings.training
        usual = TUNING_RATE if self.has_learned else RATE
        return torch.optim.SGD(
            self.parameters(),
            training.learning_rate or usual,
            training.momentum,
            weight_decay=training.weight_decay,
        )

    def build_schedule(self, optimizer: Optimizer, steps: float) -> CosineAnnealingWarmRestarts:
        training, trainer = self.settings.training, self.trainer
        trainer.fit_loop.setup_data()  # an endless training has not yet counted its batches
        per_epoch = math.ceil(trainer.num_training_batches / trainer.accumulate_grad_batches)
        first_period = training.first_period * max(per_epoch, 1)
        return CosineAnnealingWarmRestarts(optimizer, first_period, training.period_multiplier)
