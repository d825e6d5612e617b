"""The loss that trains the recognizer."""

import torch
from torch import Tensor
from torch.nn import functional


def margin_loss(
    cosines: Tensor, classes: Tensor, s: float, m1: float, m2: float, m3: float
) -> Tensor:
    """Eq 10: cross-entropy with the true class's logit at s (cos(m1 θ + m2) − m3)."""
    cosines = cosines.float()
    true = classes[:, None]
    angle = cosines.gather(1, true).clamp(-1 + 1e-6, 1 - 1e-6).acos()
    # Past π the cosine rises again, which would reward a worse angle.
    widened = m1 * angle + m2
    penalised = widened.clamp(max=torch.pi).cos() - (widened - torch.pi).relu() - m3
    return functional.cross_entropy(s * cosines.scatter(1, true, penalised), classes)
