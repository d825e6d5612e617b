"""Building and checking the user's own network, loss and optimizer."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from cender.core.errors import CenderError, one_line
from cender.core.targets import instantiate, instantiate_as


def build_own_network(settings: Any, **sizes: int) -> nn.Module | None:
    """Build the network that the user's config names, with those `sizes` that it takes."""
    is_own = isinstance(settings.network, dict)
    return instantiate_as(nn.Module, settings.network, **sizes) if is_own else None


def build_own_parts(settings: Any, **sizes: int) -> dict[str, Any]:
    """Build the network, loss and optimizer that the user's config names, for a constructor."""
    return {
        "network": build_own_network(settings, **sizes),
        "loss": settings.loss and instantiate(settings.loss),
        "optimizer": settings.optimizer and instantiate(settings.optimizer | {"_partial_": True}),
    }


def probe_network(network: nn.Module, inputs: Tensor, wanted: str, fits: Callable[..., Any]) -> Any:
    """Check the user's network on blank `inputs`, which also sizes its lazy layers.

    Returns the output's shape. `fits` says whether that is as `wanted` describes.
    """
    modes = {layer: layer.training for layer in network.modules()}
    device = next(network.parameters(), inputs).device
    try:
        with torch.no_grad():
            shape = tuple(network.eval()(inputs.to(device)).shape)
        problem = None if fits(shape) else f"gives {shape}"
    except (RuntimeError, TypeError, ValueError, AttributeError) as error:
        problem = f"fails ({one_line(error)})"
    for layer, mode in modes.items():
        layer.training = mode
    if problem:
        raise CenderError(
            f"On an input of shape {tuple(inputs.shape)}, {type(network).__name__} {problem}; it "
            f"must return one tensor of shape {wanted}."
        )
    return shape
