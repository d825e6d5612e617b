"""Batch normalisation over a batch that processes share. PyTorch's own refuses to run on a CPU."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, distributed, nn

BatchNorm = nn.BatchNorm1d | nn.BatchNorm2d


def _all_reduce(values: Tensor) -> Tensor:
    total = values.clone(memory_format=torch.contiguous_format)
    distributed.all_reduce(total)
    return total


class _SumOverProcesses(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor) -> Tensor:
        return _all_reduce(values)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> Tensor:
        return _all_reduce(*gradients)


def _normalise(layer: BatchNorm, maps: Tensor) -> Tensor:
    if not layer.training:
        return type(layer).forward(layer, maps)
    others = [0, *range(2, maps.ndim)]
    variance, mean = (m.double() for m in torch.var_mean(maps.float(), others, correction=0))
    moments = torch.stack([torch.ones_like(mean), mean, variance + mean**2])
    count, total, squares = _SumOverProcesses.apply(moments * (maps.numel() // len(mean)))
    mean = total / count
    variance = squares / count - mean**2
    with torch.no_grad():
        running = dict(layer.named_buffers())
        assert layer.momentum is not None
        running["running_mean"].lerp_(mean.float(), layer.momentum)
        running["running_var"].lerp_((variance * count / (count - 1)).float(), layer.momentum)
        running["num_batches_tracked"].add_(1)
    shape = (-1, *[1] * (maps.ndim - 2))
    scale = (layer.weight * (variance + layer.eps).rsqrt().float()).view(shape)
    return ((maps - mean.float().view(shape)) * scale + layer.bias.view(shape)).to(maps.dtype)


def sync_batch_norms(module: nn.Module) -> None:
    """Makes its layers learn as they would from the whole batch, and alike in every process."""
    for layer in module.modules():
        if isinstance(layer, BatchNorm):
            layer.forward = partial(_normalise, layer)  # type: ignore[method-assign]
