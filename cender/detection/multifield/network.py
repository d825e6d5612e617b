"""Networks from an anchor's fields to its score (a logit) and corrections."""

from itertools import pairwise

from torch import Tensor, nn

from cender.detection.multifield.settings import MultiFieldDesign


def _convolution(inputs: int, outputs: int, stride: int = 1, padding: int = 1) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, 3, stride, padding, bias=False), nn.BatchNorm2d(outputs)
    )


def _layer(inputs: int, outputs: int, stride: int = 1, padding: int = 1) -> nn.Sequential:
    return _convolution(inputs, outputs, stride, padding).append(nn.ReLU(inplace=True))


class _ResidualBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.main = nn.Sequential(_layer(inputs, outputs, stride), _layer(outputs, outputs))
        self.shortcut = _convolution(inputs, outputs, stride)

    def forward(self, maps: Tensor) -> Tensor:
        return (self.main(maps) + self.shortcut(maps)).relu()


def _paper_network(channels: int, width: int) -> nn.Sequential:
    widths = [width * factor for factor in (2, 2, 4, 4, 8, 8, 16, 16, 32, 16)]
    blocks = [
        _ResidualBlock(inputs, outputs, stride=2 if outputs > inputs else 1)
        for inputs, outputs in pairwise(widths)
    ]
    network = nn.Sequential(
        nn.BatchNorm2d(channels),
        _layer(channels, width),
        _layer(width, width),
        _layer(width, widths[0]),
        *blocks,
        nn.AdaptiveAvgPool2d(3),  # changes nothing at the published 41 pixels
        _layer(widths[-1], widths[-1], padding=0),
        nn.Flatten(),
        nn.Dropout(0.4),
        nn.Linear(widths[-1], 5),
    )
    for module in network.modules():
        if isinstance(module, nn.Conv2d | nn.Linear):
            nn.init.xavier_uniform_(module.weight)
    return network


def _compact_network(channels: int, width: int, pixels: int) -> nn.Sequential:
    side = (pixels - 5) // 2 - 1
    return nn.Sequential(
        _layer(channels, width, padding=0),
        _layer(width, 3 * width // 2, stride=2, padding=0),
        _layer(3 * width // 2, 2 * width, padding=0),
        nn.Flatten(),
        nn.Linear(2 * width * side**2, 6 * width, bias=False),
        nn.BatchNorm1d(6 * width),
        nn.ReLU(inplace=True),
        nn.Linear(6 * width, 4 * width),
        nn.ReLU(inplace=True),
        nn.Linear(4 * width, 6),
    )


def build_network(design: MultiFieldDesign) -> nn.Module:
    if design.network == "paper":
        return _paper_network(design.channels, design.width)
    return _compact_network(design.channels, design.width, design.field_pixels)
