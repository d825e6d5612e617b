"""Networks from a neuron's features to its embedding (Fig 6C)."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from cender.tracking.recognizer.features import feature_count
from cender.tracking.recognizer.settings import RecognizerDesign

MIN_DEVIATION = 1e-3  # a feature may be the same in every training example


class FeatureScaler(nn.Module):
    """Puts the published features, without losing any, into a form that few volumes can teach.

    Raw, the neighbours' angles vary far more than the other features, and jump at ±π. And which
    neuron is the n-th nearest is mostly chance for a large n. A network learns that noise by heart.
    """

    mean: Tensor
    scale: Tensor

    def __init__(self, design: RecognizerDesign) -> None:
        super().__init__()
        self.k, self.q = design.k, design.q
        self.register_buffer("mean", torch.zeros(feature_count(design)))
        self.register_buffer("scale", torch.ones(feature_count(design)))

    @property
    def is_fitted(self) -> bool:
        return bool(self.mean.any())

    def _smooth(self, features: Tensor) -> Tensor:
        """Turn radii and angles into x and y, and add up the density's shells outwards."""
        k, q = self.k, self.q
        ends = [k, 2 * k, 3 * k, 3 * k + 4 * q]
        radii, angles, heights, density, rest = features.tensor_split(ends, dim=1)
        radii, angles = radii + 1, angles * torch.pi
        within = density.unflatten(1, (4, q)).cumsum(2).flatten(1)
        return torch.cat([radii * angles.cos(), radii * angles.sin(), heights, within, rest], dim=1)

    def fit(self, features: Tensor) -> None:
        """Standardize each feature of these examples, then divide the n-th neighbour's by n."""
        deviation, mean = torch.std_mean(self._smooth(features), dim=0, correction=0)
        scale = deviation + MIN_DEVIATION
        scale[: 3 * self.k] *= torch.arange(1, self.k + 1).repeat(3)
        self.mean.copy_(mean)
        self.scale.copy_(scale)

    def forward(self, features: Tensor) -> Tensor:
        return (self._smooth(features) - self.mean) / self.scale


class _GroupNorm(nn.GroupNorm):
    """The same for (N, C) input, in about half the time on a CPU."""

    def forward(self, input: Tensor) -> Tensor:
        groups = input.unflatten(1, (self.num_groups, -1))
        normalized = functional.layer_norm(groups, groups.shape[2:], eps=self.eps)
        return torch.addcmul(self.bias, normalized.flatten(1), self.weight)


class _Dropout(nn.Dropout):
    """Draws its mask with `rand`, which on a CPU takes half the time of `bernoulli`."""

    def forward(self, input: Tensor) -> Tensor:
        if not self.training:
            return input
        return input * torch.rand_like(input).ge_(self.p).div_(1 - self.p)


def _activation(width: int) -> nn.Sequential:
    return nn.Sequential(_GroupNorm(4, width), nn.CELU(), _Dropout(0.2))


def _unit(inputs: int, width: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, width, bias=False), _activation(width))


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.mix = nn.Sequential(_GroupNorm(4, width), nn.ReLU())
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
