"""Networks from a neuron's features to its embedding (Fig 6C)."""

from torch import Tensor, nn

from cender.tracking.recognizer.features import feature_count
from cender.tracking.recognizer.settings import RecognizerDesign


def _activation(width: int) -> nn.Sequential:
    return nn.Sequential(nn.GroupNorm(4, width), nn.CELU(), nn.Dropout(0.2))


def _unit(inputs: int, width: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, width, bias=False), _activation(width))


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.mix = nn.Sequential(nn.GroupNorm(4, width), nn.ReLU())
        self.main = nn.Sequential(_unit(width, width), _unit(width, width), nn.Linear(width, width))
        self.shortcut = nn.Linear(width, width)
        self.activation = _activation(width)

    def forward(self, summed: Tensor) -> Tensor:
        mixed = self.mix(summed)
        return self.activation(self.main(mixed) + self.shortcut(mixed))


class _PaperNetwork(nn.Module):
    """Three residual blocks; the KNN branch is added again before each."""

    def __init__(self, design: RecognizerDesign) -> None:
        super().__init__()
        width = design.width
        self.split = [3 * design.k, feature_count(design) - 3 * design.k]
        self.knn, self.density = (_unit(inputs, width) for inputs in self.split)
        self.blocks = nn.ModuleList(_Block(width) for _ in range(3))
        self.embedding = nn.Linear(width, design.d)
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
        nn.Linear(feature_count(design), design.width, bias=False),
        nn.BatchNorm1d(design.width),
        nn.SiLU(),
        nn.Linear(design.width, design.width, bias=False),
        nn.BatchNorm1d(design.width),
        nn.SiLU(),
        nn.Linear(design.width, design.d),
    )
