"""The loss that trains the recognizer, and the score that chooses its best epoch."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from cender.config import load_config
from cender.core.types import UNKNOWN, Array
from cender.training.module import HitRate

MARGINS = ("m1", "m2", "m3")


class MarginLoss(nn.Module):
    """Eq 10 of Wu et al. 2022: cross-entropy with the true logit at s (cos(m1 θ + m2) − m3).

    Args:
        s: The radius of the hypersphere, which scales every logit.
        m1: The factor on the true class's angle.
        m2: The angle that is added to it.
        m3: What is taken from its cosine. Any of the four that is left out follows the settings
            of the recognizer that gets this loss.

    Examples:
        >>> loss = nn.MarginLoss(s=16, m3=0.2)
        >>> value = loss(torch.tensor([[0.9, 0.1]]), torch.tensor([0]))
    """

    def __init__(
        self,
        s: float | None = None,
        m1: float | None = None,
        m2: float | None = None,
        m3: float | None = None,
    ) -> None:
        super().__init__()
        values = {"tracker.s": s} | {
            f"tracker.training.{key}": m for key, m in zip(MARGINS, (m1, m2, m3), strict=True)
        }
        self.given = {key: value for key, value in values.items() if value is not None}
        self.follow(load_config(self.given).tracker)

    def follow(self, settings: Any) -> Any:
        """Take what was left out from a recognizer's settings, and return them with the rest."""
        given = {key.rpartition(".")[2]: float(value) for key, value in self.given.items()}
        self.s = given.pop("s", settings.s)
        training = settings.training.model_copy(update=given)
        self.m1, self.m2, self.m3 = (getattr(training, key) for key in MARGINS)
        return settings.model_copy(update={"s": self.s, "training": training})

    def forward(self, cosines: Tensor, classes: Tensor) -> Tensor:
        """Return the mean loss of (N, classes) cosines, given each row's true class."""
        cosines = cosines.float()
        true = classes[:, None]
        angle = cosines.gather(1, true).clamp(-1 + 1e-6, 1 - 1e-6).acos()
        # Past π the cosine rises again, which would reward a worse angle.
        widened = self.m1 * angle + self.m2
        penalised = widened.clamp(max=torch.pi).cos() - (widened - torch.pi).relu() - self.m3
        return functional.cross_entropy(self.s * cosines.scatter(1, true, penalised), classes)


class Top1(HitRate):
    """The share of the labelled neurons that get their own id."""

    def update(self, given: Array, true: Array) -> None:
        labelled = true != UNKNOWN
        self.count((given == true)[labelled].sum(), labelled.sum())
