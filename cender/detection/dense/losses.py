"""The loss that trains the dense detector."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from cender.detection.dense.data import Patch, vote_targets
from cender.detection.dense.network import Cells, DenseNetwork, as_tensor
from cender.training.devices import to_device

OBJECTNESS_WEIGHT = 0.7  # the regression of offsets and sizes has a weight of 1


def vote_loss(network: DenseNetwork, cells: Cells, patches: Sequence[Patch]) -> Tensor:
    """Return the loss of the network's `cells`, summed over patches of one depth."""
    device = cells.log_odds.device
    rows, shares, targets = (to_device(torch.from_numpy(a), device) for a in vote_targets(patches))
    present = torch.zeros_like(cells.log_odds).index_add_(0, rows, shares).clamp_(max=1)
    predicted = torch.cat([cells.offsets[rows], cells.log_sizes[rows]], dim=1)
    errors = functional.smooth_l1_loss(predicted, targets, reduction="none", beta=0.1).sum(dim=1)

    voters = cells.voters()
    typical = as_tensor(np.stack([patch.typical for patch in patches]), device)
    rescored = network.rescore(cells, voters, typical[voters * len(patches) // len(present)])
    weights = as_tensor([patch.background_weight for patch in patches], device)
    weights = weights.repeat_interleave(len(present) // len(patches)).index_fill_(0, rows, 1)
    objectness_loss = functional.binary_cross_entropy_with_logits(
        torch.cat([cells.log_odds, rescored]),
        torch.cat([present, present[voters]]),
        torch.cat([weights, weights[voters]]),
        reduction="sum",
    )
    regression_loss = (errors * shares).sum()
    return OBJECTNESS_WEIGHT * objectness_loss + regression_loss
