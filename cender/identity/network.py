"""Networks from a neuron's features to its embedding, and the loss that trains them (Fig 6C)."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from cender.identity.features import feature_count
from cender.identity.settings import RecognizerDesign

PAPER_WIDTH = 128


def _activation() -> nn.Sequential:
    return nn.Sequential(nn.GroupNorm(4, PAPER_WIDTH), nn.CELU(), nn.Dropout(0.2))


def _unit(inputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, PAPER_WIDTH, bias=False), _activation())


class _Block(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.mix = nn.Sequential(nn.GroupNorm(4, PAPER_WIDTH), nn.ReLU())
        self.main = nn.Sequential(
            _unit(PAPER_WIDTH), _unit(PAPER_WIDTH), nn.Linear(PAPER_WIDTH, PAPER_WIDTH)
        )
        self.shortcut = nn.Linear(PAPER_WIDTH, PAPER_WIDTH)
        self.activation = _activation()

    def forward(self, summed: Tensor) -> Tensor:
        mixed = self.mix(summed)
        return self.activation(self.main(mixed) + self.shortcut(mixed))


class _PaperNetwork(nn.Module):
    """Three residual blocks; the KNN branch is added again before each."""

    def __init__(self, design: RecognizerDesign) -> None:
        super().__init__()
        self.split = [3 * design.k, feature_count(design) - 3 * design.k]
        self.knn, self.density = _unit(self.split[0]), _unit(self.split[1])
        self.blocks = nn.ModuleList(_Block() for _ in range(3))
        self.embedding = nn.Linear(PAPER_WIDTH, design.d)
        for module in self.modules():
            if isinstance(module, nn.Linear):
                nn.init.xavier_uniform_(module.weight)

    def forward(self, features: Tensor) -> Tensor:
        knn, density = features.split(self.split, dim=1)
        knn, hidden = self.knn(knn), self.density(density)
        for block in self.blocks:
            hidden = block(knn + hidden)
        return self.embedding(hidden)


def build_network(design: RecognizerDesign) -> nn.Module:
    if design.network == "paper":
        return _PaperNetwork(design)
    return nn.Sequential(
        nn.BatchNorm1d(feature_count(design)),
        nn.Linear(feature_count(design), 384, bias=False),
        nn.BatchNorm1d(384),
        nn.SiLU(),
        nn.Linear(384, 256, bias=False),
        nn.BatchNorm1d(256),
        nn.SiLU(),
        nn.Linear(256, design.d),
    )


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
