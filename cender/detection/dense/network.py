"""A small U-Net that says, for each cell of a volume, whether a nucleus is centred there.

Its 3D convolutions are each split into one within slices and one across them. Both are 2D to
PyTorch, which has quick kernels for those on every device.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from cender.core.types import Array
from cender.training.devices import autocast, to_device
from cender.training.own_parts import probe_network

CELL = 3  # pixels along a cell's side; a cell is one slice deep
VIEW_CHANNELS = 2 * CELL**2 + 1  # two views of each pixel of a cell, and the slices' step
OUTPUTS = 8  # of a cell: its log odds, offset, log sizes and slope
UNIT_SIZE = (2.8, 5.0)  # µm; the width and depth that have a log size of 0
MIN_BRIGHTNESS = 0.04  # of a bright nucleus; keeps noise from being scaled up without bound
EMPTY_LOG_ODDS = -6.0  # nearly every cell is empty
VOTING_LOG_ODDS = -4.6  # below this a cell's vote is too small to count


class _Convolution(nn.Module):
    """Its weights and biases are one matrix, which is what the Muon optimizer takes."""

    def __init__(
        self, inputs: int, outputs: int, kernel: tuple[int, int], stride: int = 1, gain: float = 1.4
    ) -> None:
        super().__init__()
        self.kernel, self.stride = kernel, stride
        fan_in = inputs * kernel[0] * kernel[1]
        weights = torch.randn(outputs, fan_in) * gain / fan_in**0.5
        self.matrix = nn.Parameter(functional.pad(weights, (0, 1)))

    def forward(self, maps: Tensor) -> Tensor:
        matrix = self.matrix.to(maps.dtype)
        weights = matrix[:, :-1].contiguous().unflatten(1, (*self.kernel, -1)).permute(0, 3, 1, 2)
        padding = [(side - 1) // 2 for side in self.kernel]
        return functional.conv2d(maps, weights, matrix[:, -1].contiguous(), self.stride, padding)


class _Linear(_Convolution):
    def __init__(self, inputs: int, outputs: int, gain: float = 1.4) -> None:
        super().__init__(inputs, outputs, (1, 1), gain=gain)

    def forward(self, rows: Tensor) -> Tensor:
        matrix = self.matrix.to(rows.dtype)
        return functional.linear(rows, matrix[:, :-1], matrix[:, -1])


def _as_stacks(maps: Tensor, slices: int) -> Tensor:
    """View (N × Z, C, Y, X) maps as (N, C, Z, Y × X). With channels last, nothing is copied."""
    _, channels, rows, columns = maps.shape
    stacks = maps.permute(0, 2, 3, 1).reshape(-1, slices, rows * columns, channels)
    return stacks.permute(0, 3, 1, 2)


class _Blocks(nn.Module):
    """Residual blocks of one resolution."""

    def __init__(self, channels: int, count: int) -> None:
        super().__init__()
        self.within = nn.ModuleList(_Convolution(channels, channels, (3, 3)) for _ in range(count))
        self.across = nn.ModuleList(
            _Convolution(channels, channels, (3, 1), gain=0.4) for _ in range(count)
        )

    def forward(self, maps: Tensor, slices: int, outside: Tensor | None) -> Tensor:
        _, channels, rows, columns = maps.shape
        for within, across in zip(self.within, self.across, strict=True):
            if outside is not None:
                stride = outside.shape[2] // rows
                maps.masked_fill_(outside[..., ::stride, ::stride], 0)
            change = across(_as_stacks(within(maps).relu_(), slices))
            # With a plain ReLU here, the coarse level falls silent early in training, for good.
            summed = functional.leaky_relu_(change.add_(_as_stacks(maps, slices)), 0.25)
            stacks = summed.permute(0, 2, 3, 1)
            maps = stacks.reshape(-1, rows, columns, channels).permute(0, 3, 1, 2)
        return maps


def build_views(images: Tensor, z_steps: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return the network's input, and each cell's raw pixels.

    The input is those pixels, relative to the light nearby and compressed, and the slices' step.
    """
    pixels = images.unflatten(3, (-1, CELL)).unflatten(2, (-1, CELL)).transpose(3, 4).flatten(4)
    nearby = functional.avg_pool2d(images, 2 * CELL).clamp_(min=0)
    padded = functional.pad(nearby, (0, 0, 0, 0, 1, 1))
    nearby = torch.maximum(torch.maximum(padded[:, 2:], padded[:, :-2]), nearby)
    nearby = functional.avg_pool2d(nearby, 3, 1, 1, count_include_pad=False)
    nearby = functional.interpolate(nearby, pixels.shape[2:4], mode="bilinear")[..., None]
    # Relative to its surroundings, a dim nucleus looks like a bright one.
    relative = pixels / (2 * nearby + MIN_BRIGHTNESS)
    compressed = pixels.abs().add_(MIN_BRIGHTNESS).mul_(0.25).rsqrt_().mul_(pixels)
    steps = (2 * z_steps - 2).view(-1, 1, 1, 1, 1).expand_as(nearby)
    views = torch.cat([view.to(dtype) for view in (relative, compressed, steps)], dim=4)
    return views.flatten(0, 1).permute(0, 3, 1, 2), pixels


def _log_brightness(values: Tensor) -> Tensor:
    return (values.clamp(min=0) + MIN_BRIGHTNESS / 4).log()


@dataclass(frozen=True)
class Cells:
    """The network's predictions, with a row for each cell of (N, Z, Y / CELL, X / CELL)."""

    log_odds: Tensor
    offsets: Tensor  # x, y, z from the cell's middle to the nucleus's centre, µm
    log_sizes: Tensor  # width and depth
    features: Tensor
    pixels: Tensor
    slopes: Tensor  # µm by which the nucleus moves in x and y from one slice to the next

    def voters(self) -> Tensor:
        return (self.log_odds > VOTING_LOG_ODDS).nonzero()[:, 0]

    def evidence(self, rows: Tensor, typical: Tensor) -> Tensor:
        """Return the input of `judge`, given a `typical_nucleus` for each row, or one for all."""
        log_sizes = (typical[:, :2] / typical.new_tensor(UNIT_SIZE)).log().expand(len(rows), 2)
        level, spread = _log_brightness(typical[:, 2:3]), typical[:, 3:].log()
        inputs = [
            self.features[rows].float(),
            # The factors bring each to a range of a few units.
            15 * (self.log_sizes[rows].detach() - log_sizes),
            _log_brightness(self.pixels[rows].amax(dim=1, keepdim=True)) - level,
            4 * log_sizes,
            torch.cat([level / 2, 25 * spread - 3], dim=1).expand(len(rows), 2),
        ]
        return torch.cat(inputs, dim=1)


def decode_cells(output: Tensor, features: Tensor, pixels: Tensor) -> Cells:
    output, features = (maps.permute(0, 2, 3, 1).flatten(0, 2) for maps in (output, features))
    has_no_slopes = output.shape[1] == OUTPUTS - 2  # they are optional
    output = functional.pad(output.float(), (0, 2 * has_no_slopes))
    log_odds = output[:, 0] + EMPTY_LOG_ODDS
    offsets, log_sizes, slopes = output[:, 1:].split([3, 2, 2], dim=1)
    return Cells(log_odds, offsets, log_sizes, features, pixels.flatten(0, 3), slopes)


def pad_slopes(matrix: Any) -> Any:
    """Add rows of zeros, which keep nuclei upright, to a head of format 2. Return others as is."""
    is_old = isinstance(matrix, Tensor) and matrix.ndim == 2 and len(matrix) == OUTPUTS - 2
    return functional.pad(matrix, (0, 0, 0, 2)) if is_old else matrix


def _add_missing_slopes(head: nn.Module, weights: dict[str, Tensor], prefix: str, *_: Any) -> None:
    if (key := f"{prefix}matrix") in weights:
        weights[key] = pad_slopes(weights[key])


def _build_heads(channels: int) -> tuple[nn.Module, nn.Module]:
    """Return the layers that turn a cell's features into its output, and that judge its vote."""
    head = _Convolution(channels, OUTPUTS, (1, 1), gain=0.05)
    nn.init.zeros_(head.matrix[-2:])  # so boxes stay upright under a loss that ignores slopes
    head.register_load_state_dict_pre_hook(_add_missing_slopes)
    return head, nn.Sequential(
        _Linear(channels + 7, 2 * channels), nn.ReLU(), _Linear(2 * channels, 1, gain=0.05)
    )


class CellNetwork(nn.Module):
    """A network with an output for each cell. A subclass writes `forward_maps`."""

    head: nn.Module
    judge: nn.Module

    def forward(self, images: Tensor, z_steps: Tensor, dtype: torch.dtype) -> Cells:
        """Predict the cells of (N, Z, Y, X) images whose sides are multiples of 4 × CELL."""
        views, pixels = build_views(images, z_steps, dtype)
        # Our layers follow their input's type, but PyTorch's own need to be told.
        with autocast(views, dtype):
            maps = self.forward_maps(views, images.shape[1])
        return decode_cells(*maps, pixels)

    def forward_maps(self, views: Tensor, slices: int) -> tuple[Tensor, Tensor]:
        """Return the output and feature maps of (N × Z, VIEW_CHANNELS, rows, columns) views."""
        raise NotImplementedError

    def rescore(self, cells: Cells, rows: Tensor, typical: Tensor) -> Tensor:
        """Return the log odds of some cells, corrected by `judge` for the typical nucleus.

        A large gut granule looks like a small nucleus of another animal. Only beside this animal's
        nuclei, which may be far away, is it too small.
        """
        return cells.log_odds[rows] + self.judge(cells.evidence(rows, typical))[:, 0].float()


class DenseNetwork(CellNetwork):
    def __init__(self, channels: int) -> None:
        super().__init__()
        wide = 3 * channels // 2
        self.stem = _Convolution(VIEW_CHANNELS, channels, (3, 3))
        self.fine_in, self.fine_out = _Blocks(channels, 1), _Blocks(channels, 2)
        self.to_middle = _Convolution(channels, channels, (2, 2), 2, gain=1)
        self.middle_in, self.middle_out = _Blocks(channels, 1), _Blocks(channels, 1)
        self.to_coarse = _Convolution(channels, wide, (2, 2), 2, gain=1)
        self.coarse = _Blocks(wide, 2)
        self.from_coarse = _Convolution(wide, channels, (1, 1), gain=0.5)
        self.from_middle = _Convolution(channels, channels, (1, 1), gain=0.5)
        self.head, self.judge = _build_heads(channels)

    def forward_maps(
        self, views: Tensor, slices: int, outside: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the output and feature maps. Padding is 0 in `views`, and true in `outside`.

        Padding is zeroed again before each convolution, so that it acts like the image's edge.
        """
        fine = self.fine_in(self.stem(views).relu_(), slices, outside)
        middle = self.middle_in(self.to_middle(fine), slices, outside)
        coarse = self.coarse(self.to_coarse(middle), slices, outside)
        middle = functional.interpolate(self.from_coarse(coarse), scale_factor=2.0).add_(middle)
        middle = self.middle_out(middle, slices, outside)
        fine = functional.interpolate(self.from_middle(middle), scale_factor=2.0).add_(fine)
        fine = self.fine_out(fine, slices, outside)
        return self.head(fine), fine


class BackboneNetwork(CellNetwork):
    """Our heads on the user's backbone. One with a `Conv3d` gets stacks, and others get slices."""

    def __init__(self, backbone: nn.Module) -> None:
        super().__init__()
        self.backbone = backbone
        self.is_3d = any(isinstance(layer, nn.Conv3d) for layer in backbone.modules())
        cells = (4,) * self.is_3d + (24, 24)
        shape = probe_network(
            backbone,
            torch.zeros(2, VIEW_CHANNELS, *cells),
            "like the input's, with any number of channels",
            lambda shape: shape[:1] + shape[2:] == (2, *cells),
        )
        self.head, self.judge = _build_heads(shape[1])

    def forward_maps(self, views: Tensor, slices: int) -> tuple[Tensor, Tensor]:
        if self.is_3d:
            stacks = views.unflatten(0, (-1, slices)).transpose(1, 2)
            features = self.backbone(stacks).transpose(1, 2).flatten(0, 1)
        else:
            features = self.backbone(views)
        return self.head(features), features


def as_tensor(values: Array | Sequence[float] | Tensor, device: torch.device) -> Tensor:
    if isinstance(values, Tensor) and values.device == device:
        return values
    return to_device(torch.as_tensor(values, dtype=torch.float32), device)
