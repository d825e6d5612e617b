"""Registration of Gaussian mixtures by thin-plate splines (Jian and Vemuri 2011).

One cloud moves onto many references at once, by descent on Eq 2 of Nguyen et al. 2017: the L2
distance between the mixtures, plus the spline's bending energy.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from cender.core.types import Array
from cender.geometry.fitting import bending_matrix

PAIRS_AT_ONCE = 250_000  # of Gaussians; so few stay in the processor's cache
MOMENTUM = 0.7
MIN_EXPONENT = -40.0  # below this, exp is slow and makes no difference
SMOOTHING = 1.0  # µm; keeps the bending matrix finite where points coincide


@dataclass(frozen=True)
class GaussianMixture:
    """The Gaussians of Eq 1."""

    positions: Array  # (N, 3)
    masses: Array  # (N,) about 1 each
    sizes: Array  # (N,) standard deviations at a scale of 1; about 1 each

    def __len__(self) -> int:
        return len(self.positions)


@dataclass(frozen=True)
class _Batch:
    positions: Tensor  # (R, M, 3)
    masses: Tensor  # (R, M) summing to 1; 0 for padding
    sizes: Tensor  # (R, M)

    @classmethod
    def stack(cls, clouds: Sequence[GaussianMixture]) -> Self:
        def pad(arrays: list[Array], value: float) -> Tensor:
            tensors = [torch.from_numpy(array.astype(np.float32)) for array in arrays]
            return pad_sequence(tensors, batch_first=True, padding_value=value)

        return cls(
            pad([cloud.positions for cloud in clouds], 0),
            pad([cloud.masses / cloud.masses.sum() for cloud in clouds], 0),
            pad([cloud.sizes for cloud in clouds], 1),
        )


class _Overlaps:
    """The integrals of the products of two mixtures' Gaussians, at one scale."""

    def __init__(self, first: _Batch, second: _Batch, scale: float) -> None:
        self._variances = scale**2 * (first.sizes[:, :, None] ** 2 + second.sizes[:, None] ** 2)
        self._decay = -0.5 / self._variances
        self._peaks = first.masses[:, :, None] * second.masses[:, None]
        self._peaks *= self._variances.rsqrt() / self._variances**2

    def springs(self, first: Tensor, second: Tensor) -> Tensor:
        """Return each (R, N, M) overlap over its variance, which is the pair's spring constant."""
        ones = torch.ones_like
        squares = [(points * points).sum(2, keepdim=True) for points in (first, second)]
        left = torch.cat([-2 * first, squares[0], ones(squares[0])], 2)
        right = torch.cat([second, ones(squares[1]), squares[1]], 2)
        exponents = torch.bmm(left, right.mT).mul_(self._decay)
        return exponents.clamp_(min=MIN_EXPONENT).exp_().mul_(self._peaks)

    def gradient(self, first: Tensor, second: Tensor) -> Tensor:
        """Return the (R, N, 3) gradient of the total overlap with respect to `first`."""
        springs = self.springs(first, second)
        return torch.bmm(springs, second) - springs.sum(2, keepdim=True) * first

    def total(self, first: Tensor, second: Tensor) -> Tensor:
        return (self.springs(first, second) * self._variances).sum((1, 2))


@dataclass(frozen=True)
class MixtureFit:
    moved: Array  # (R, N, 3) the cloud on each reference
    correlation: Array  # (R,) of the two mixtures at the last scale, from 0 to 1


def _prepare_steps(
    cloud: GaussianMixture, scales: Sequence[float], stiffness: float
) -> list[tuple[_Overlaps, Tensor, Tensor]]:
    """Return, for each scale, the cloud's overlap with itself and the two matrices of a step.

    A step goes down the gradient of the L2 distance, and then to the nearest smooth spline.
    """
    moving, bending = _Batch.stack([cloud]), bending_matrix(cloud.positions, SMOOTHING)
    prepared = []
    for scale in scales:
        overlaps = _Overlaps(moving, moving, scale)
        springs = overlaps.springs(moving.positions, moving.positions).sum(2)[0].double().numpy()
        inverse = np.linalg.inv(np.diag(springs) + stiffness * springs.mean() * bending)
        compliance = torch.from_numpy(inverse)
        smoothing = compliance * torch.from_numpy(springs)
        prepared.append((overlaps, smoothing.float(), compliance.float()))
    return prepared


def register_mixture(
    cloud: GaussianMixture,
    references: Sequence[GaussianMixture],
    scales: Sequence[float],
    steps: int,
    stiffness: float,
) -> MixtureFit:
    """Move the cloud onto each reference, in `steps` steps at each of the falling `scales` (µm)."""
    moving, prepared = _Batch.stack([cloud]), _prepare_steps(cloud, scales, stiffness)
    count = max(PAIRS_AT_ONCE // (len(cloud) * max(map(len, references))), 1)
    moved, correlations = [], []
    for start in range(0, len(references), count):
        fixed = _Batch.stack(references[start : start + count])
        now = before = moving.positions.expand(len(fixed.positions), -1, -1)
        for scale, (within, smoothing, compliance) in zip(scales, prepared, strict=True):
            between = _Overlaps(moving, fixed, scale)
            for _ in range(steps):
                ahead = now + MOMENTUM * (now - before)
                force = between.gradient(ahead, fixed.positions) - within.gradient(ahead, ahead)
                before, now = now, smoothing @ ahead + compliance @ force
        fixed_total = _Overlaps(fixed, fixed, scale).total(fixed.positions, fixed.positions)
        norm = (within.total(now, now) * fixed_total).sqrt()
        moved.append(now)
        correlations.append(between.total(now, fixed.positions) / norm)
    return MixtureFit(torch.cat(moved).numpy(), torch.cat(correlations).numpy())
