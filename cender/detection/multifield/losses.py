"""The loss that trains the multi-field detector, and the score that chooses its best epoch."""

from torch import Tensor, nn
from torch.nn import functional

from cender.core.types import Array, Regions
from cender.detection.multifield.anchors import SCORE
from cender.geometry.boxes import find_region_hits
from cender.training.module import HitRate


class AnchorLoss(nn.Module):
    """The scores' cross-entropy, plus the box error of the anchors on a true box.

    Args:
        box_loss: "l2" for the squared error, or "smooth_l1".
        box_weight: The box error's share of the loss, from 0 to 1.
    """

    def __init__(self, box_loss: str, box_weight: float) -> None:
        super().__init__()
        self.box_loss, self.box_weight = box_loss, box_weight

    def forward(self, output: Tensor, targets: Tensor) -> Tensor:
        score_loss = functional.binary_cross_entropy_with_logits(
            output[:, SCORE], targets[:, SCORE]
        )
        error = output[:, 1:] - targets[:, 1 : output.shape[1]]
        if self.box_loss == "l2":
            penalty = error.square()
        else:
            penalty = functional.smooth_l1_loss(error, 0 * error, reduction="none", beta=0.05)
        box_loss = (penalty.sum(dim=1) * (targets[:, SCORE] > 0)).mean()
        return (1 - self.box_weight) * score_loss + self.box_weight * box_loss


class RegionF1(HitRate):
    """The pooled 2D F1 at each of several score thresholds.

    Args:
        thresholds: The least scores at which a box counts. The result has an F1 for each.
    """

    def __init__(self, thresholds: Array) -> None:
        super().__init__(thresholds.shape)
        self.thresholds = thresholds

    def update(self, predicted: Regions, true: Regions) -> None:
        passing = predicted.score >= self.thresholds[:, None]
        hits = (passing & find_region_hits(predicted, true)).sum(axis=1)
        self.count(2 * hits, passing.sum(axis=1) + len(true))
