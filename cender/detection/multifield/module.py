"""The multi-field detector as a Lightning module."""

from collections.abc import Sequence

import numpy as np
import torch
from pytorch_lightning.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor
from torch.nn import functional
from torchmetrics import Metric

from cender.core.types import Array, Points, Regions
from cender.detection.multifield.anchors import SCORE, Anchors, anchor_targets, decode_regions
from cender.detection.multifield.network import build_network
from cender.detection.multifield.settings import MultiFieldSettings
from cender.geometry.boxes import find_region_hits
from cender.training.devices import shared_batcher, to_device
from cender.training.fit import TrainingContext, fit
from cender.training.module import BestEpochModule

DEFAULT_THRESHOLD = 0.5
ANCHORS_PER_PASS = {"compact": 512, "paper": 128}


class RegionF1(Metric):
    """The pooled 2D F1 at each of several score thresholds."""

    hits: Tensor
    counted: Tensor

    def __init__(self, thresholds: Array) -> None:
        super().__init__()
        self.thresholds = thresholds
        for name in ("hits", "counted"):
            self.add_state(name, torch.zeros(len(thresholds), dtype=torch.long), "sum")

    def update(self, predicted: Regions, true: Regions) -> None:
        passing = predicted.score >= self.thresholds[:, None]
        hits = (passing & find_region_hits(predicted, true)).sum(axis=1)
        self.hits += torch.as_tensor(hits, device=self.device)
        self.counted += torch.as_tensor(passing.sum(axis=1) + len(true), device=self.device)

    def compute(self) -> Tensor:
        return 2 * self.hits / self.counted.clamp(min=1)


def flip_fields(
    fields: Tensor, targets: Tensor, x: bool, y: bool, swap: bool
) -> tuple[Tensor, Tensor]:
    """One of the eight flips and quarter turns, applied to fields and their targets alike."""
    targets = targets * targets.new_tensor([1, -1 if x else 1, -1 if y else 1, 1, 1, 1])
    fields = fields.flip([axis for axis, wanted in ((3, x), (2, y)) if wanted])
    return (fields.transpose(2, 3), targets[:, [0, 2, 1, 4, 3, 5]]) if swap else (fields, targets)


class MultiFieldDetector(BestEpochModule):
    batch_setting = "detector.training.batch_size"

    def __init__(self, settings: MultiFieldSettings) -> None:
        super().__init__()
        self.settings = settings
        self.network = build_network(settings)
        self.network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        tried = np.arange(4, 17) / 20 if settings.threshold is None else [settings.threshold]
        self.f1 = RegionF1(np.array(tried))

    @property
    def threshold(self) -> float:
        """The score that a region needs: the user's, or else the best on the validation volumes."""
        if self.settings.threshold is not None:
            return self.settings.threshold
        return self.best_scores.get("threshold", DEFAULT_THRESHOLD)

    def forward(self, fields: Tensor) -> Tensor:
        return self.network(fields.to(torch.float32, memory_format=torch.channels_last)).float()

    def outputs(self, fields: Array) -> Array:
        """The network's output for any number of anchors, in passes of bounded memory."""
        anchors, device = torch.from_numpy(fields), self.device
        passes = shared_batcher(device, "anchor", ANCHORS_PER_PASS[self.settings.network])
        parts = passes.map(
            len(anchors), lambda rows: self(to_device(anchors[rows], device)).detach()
        )
        return torch.cat(parts).cpu().numpy()

    def training_step(self, batch: list[Tensor]) -> Tensor:
        training = self.settings.training
        fields, targets = flip_fields(batch[0], batch[1], *(torch.rand(3) < 0.5).tolist())
        output = self(fields)
        score_loss = functional.binary_cross_entropy_with_logits(
            output[:, SCORE], targets[:, SCORE]
        )
        error = output[:, 1:] - targets[:, 1 : output.shape[1]]
        if training.box_loss == "l2":
            penalty = error.square()
        else:
            penalty = functional.smooth_l1_loss(error, 0 * error, reduction="none", beta=0.05)
        box_loss = (penalty.sum(dim=1) * (targets[:, SCORE] > 0)).mean()
        loss = (1 - training.box_weight) * score_loss + training.box_weight * box_loss
        self.log_loss(loss, len(fields))
        return loss

    def validation_step(self, batch: tuple[Anchors, Points]) -> None:
        anchors, truth = batch
        lowest, overlap = self.f1.thresholds.min(), self.settings.max_overlap
        regions, _ = decode_regions(anchors, self.outputs(anchors.fields), lowest, overlap)
        self.f1.update(regions, truth.regions or Regions.empty())

    def on_validation_epoch_end(self) -> None:
        f1 = self.f1.compute()
        self.f1.reset()
        best = float(f1.max())
        self.track_best(
            best, {"f1_2d": best, "threshold": float(self.f1.thresholds[int(f1.argmax())])}
        )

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
    training: Sequence[tuple[Anchors, Points]],
    validation: Sequence[tuple[Anchors, Points]],
    settings: MultiFieldSettings,
    workspace: TrainingContext,
) -> MultiFieldDetector:
    """Learn from volumes' anchors and their true neurons, which must have regions."""
    torch.manual_seed(workspace.seed)
    detector, schedule = MultiFieldDetector(settings), settings.training
    fields = np.concatenate([anchors.fields for anchors, _ in training], dtype=np.float16)
    targets = np.concatenate([anchor_targets(*volume, schedule) for volume in training])
    examples = torch.from_numpy(fields), torch.from_numpy(targets)
    fit(detector, "detector", examples, validation, schedule.epochs, schedule.batch_size, workspace)
    return detector
