"""The loss that trains the dense detector."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from cender.detection.dense.data import PatchStack
from cender.detection.dense.network import Cells

SLOPE_WEIGHT = 0.4  # slopes only place the boxes, so they count for less than the centre


class VoteLoss(nn.Module):
    """The cells' cross-entropy before and after judging, plus the error of their geometry.

    Args:
        objectness_weight: The factor on the cross-entropy. The geometry's factor is 1.
    """

    def __init__(self, objectness_weight: float = 0.7) -> None:
        super().__init__()
        self.objectness_weight = objectness_weight

    def forward(self, cells: Cells, judged: Tensor, stack: PatchStack) -> Tensor:
        """Return the sum over the patches. `judged` are the final log odds of `cells.voters()`."""
        rows, shares, voters = stack.cells, stack.shares, cells.voters()
        present = torch.zeros_like(cells.log_odds).index_add_(0, rows, shares).clamp_(max=1)
        predicted = torch.cat([cells.offsets[rows], cells.log_sizes[rows]], dim=1)
        errors = functional.smooth_l1_loss(predicted, stack.targets, reduction="none", beta=0.1)
        weights = stack.background_weights.repeat_interleave(len(present) // len(stack.images))
        weights = weights.index_fill_(0, rows, 1)
        objectness_loss = functional.binary_cross_entropy_with_logits(
            torch.cat([cells.log_odds, judged]),
            torch.cat([present, present[voters]]),
            torch.cat([weights, weights[voters]]),
            reduction="sum",
        )
        # A nucleus with one box has no slope, which is NaN.
        slips = (cells.slopes[rows] - stack.slopes.nan_to_num()) * stack.slopes.isfinite()
        leaning = functional.smooth_l1_loss(slips, 0 * slips.detach(), reduction="none", beta=0.1)
        regression_loss = ((errors.sum(dim=1) + SLOPE_WEIGHT * leaning.sum(dim=1)) * shares).sum()
        return self.objectness_weight * objectness_loss + regression_loss
