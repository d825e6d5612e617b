"""The loss that trains the multi-field detector, and the score that chooses its best epoch."""

import torch
from torch import Tensor
from torch.nn import functional
from torchmetrics import Metric

from cender.core.types import Array, Regions
from cender.detection.multifield.anchors import SCORE
from cender.detection.multifield.settings import MultiFieldTraining
from cender.geometry.boxes import find_region_hits


def anchor_loss(output: Tensor, targets: Tensor, training: MultiFieldTraining) -> Tensor:
    """Return the scores' cross-entropy, plus the box error of the anchors on a true box."""
    score_loss = functional.binary_cross_entropy_with_logits(output[:, SCORE], targets[:, SCORE])
    error = output[:, 1:] - targets[:, 1 : output.shape[1]]
    if training.box_loss == "l2":
        penalty = error.square()
    else:
        penalty = functional.smooth_l1_loss(error, 0 * error, reduction="none", beta=0.05)
    box_loss = (penalty.sum(dim=1) * (targets[:, SCORE] > 0)).mean()
    return (1 - training.box_weight) * score_loss + training.box_weight * box_loss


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
