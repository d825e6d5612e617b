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
    def from_mixtures(cls, clouds: Sequence[GaussianMixture]) -> Self:
        def padded(arrays: list[Array], value: float) -> Tensor:
            tensors = [torch.from_numpy(array.astype(np.float32)) for array in arrays]
            return pad_sequence(tensors, batch_first=True, padding_value=value)

        return cls(
            padded([cloud.positions for cloud in clouds], 0),
            padded([cloud.masses / cloud.masses.sum() for cloud in clouds], 0),
            padded([cloud.sizes for cloud in clouds], 1),
        )


class _Overlaps:
    """The integrals of the products of two mixtures' Gaussians, at one scale."""

    def __init__(self, first: _Batch, second: _Batch, scale: float) -> None:
        self._variances = scale**2 * (first.sizes[:, :, None] ** 2 + second.sizes[:, None] ** 2)
        self._decay = -0.5 / self._variances
        self._peaks = first.masses[:, :, None] * second.masses[:, None]
        self._peaks *= self._variances.rsqrt() / self._variances**2

    def _stiffnesses(self, first: Tensor, second: Tensor) -> Tensor:
        """(R, N, M): each overlap over its variance, which is the pair's spring constant."""
        ones = torch.ones_like
        squares = [(it * it).sum(2, keepdim=True) for it in (first, second)]
        left = torch.cat([-2 * first, squares[0], ones(squares[0])], 2)
        right = torch.cat([second, ones(squares[1]), squares[1]], 2)
        exponents = torch.bmm(left, right.mT).mul_(self._decay)
        return exponents.clamp_(min=MIN_EXPONENT).exp_().mul_(self._peaks)

    def pull(self, first: Tensor, second: Tensor) -> Tensor:
        """(R, N, 3) gradient of the total overlap at `first`."""
        springs = self._stiffnesses(first, second)
        return torch.bmm(springs, second) - springs.sum(2, keepdim=True) * first

    def stiffness(self, first: Tensor, second: Tensor) -> Tensor:
        return self._stiffnesses(first, second).sum(2)

    def total(self, first: Tensor, second: Tensor) -> Tensor:
        return (self._stiffnesses(first, second) * self._variances).sum((1, 2))


@dataclass(frozen=True)
class MixtureFit:
    moved: Array  # (R, N, 3) the cloud on each reference
    correlation: Array  # (R,) the correlation of the two mixtures at the last scale, from 0 to 1


def _prepare_steps(
    cloud: GaussianMixture, scales: Sequence[float], stiffness: float
) -> list[tuple[_Overlaps, Tensor, Tensor]]:
    """For each scale the cloud's overlap with itself, and the two matrices of a step.

    A step goes down the gradient of the L2 distance, and then to the nearest smooth spline.
    """
    own, bending = _Batch.from_mixtures([cloud]), bending_matrix(cloud.positions, SMOOTHING)
    descents = []
    for scale in scales:
        overlaps = _Overlaps(own, own, scale)
        springs = overlaps.stiffness(own.positions, own.positions)[0].double().numpy()
        inverse = np.linalg.inv(np.diag(springs) + stiffness * springs.mean() * bending)
        compliance = torch.from_numpy(inverse)
        descents.append(
            (overlaps, (compliance * torch.from_numpy(springs)).float(), compliance.float())
        )
    return descents


def register_mixture(
    cloud: GaussianMixture,
    references: Sequence[GaussianMixture],
    scales: Sequence[float],
    steps: int,
    stiffness: float,
) -> MixtureFit:
    """`steps` at each of the falling `scales` (µm), from where the cloud lies."""
    own, descents = _Batch.from_mixtures([cloud]), _prepare_steps(cloud, scales, stiffness)
    count = max(PAIRS_AT_ONCE // (len(cloud) * max(map(len, references))), 1)
    moved, likeness = [], []
    for start in range(0, len(references), count):
        fixed = _Batch.from_mixtures(references[start : start + count])
        now = before = own.positions.expand(len(fixed.positions), -1, -1)
        for scale, (within, smoothing, compliance) in zip(scales, descents, strict=True):
            between = _Overlaps(own, fixed, scale)
            for _ in range(steps):
                ahead = now + MOMENTUM * (now - before)
                force = between.pull(ahead, fixed.positions) - within.pull(ahead, ahead)
                before, now = now, smoothing @ ahead + compliance @ force
        theirs = _Overlaps(fixed, fixed, scale).total(fixed.positions, fixed.positions)
        moved.append(now)
        likeness.append(
            between.total(now, fixed.positions) / (within.total(now, now) * theirs).sqrt()
        )
    return MixtureFit(torch.cat(moved).numpy(), torch.cat(likeness).numpy())
