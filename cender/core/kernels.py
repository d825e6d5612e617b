"""Work on voxels is written twice: as compiled kernels for the CPU, and as tensor code for a GPU.

Functions that have both take a `gpu`, which is None for the kernels. Tests hold the two equal.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import torch

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be taken in any order, so that loops use vector instructions. NaN keeps its meaning.
OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}


def kernel(function: Function) -> Function:
    """Compile the function at its first call, and keep the result on disk for later processes.

    Numba compiles anew only when the function's own file changes, so its constants belong there.
    """
    try:
        return numba.njit(cache=True, **OPTIONS)(function)
    except RuntimeError:  # no folder may be written, as in some containers
        return numba.njit(**OPTIONS)(function)


def choose_gpu(device: torch.device) -> torch.device | None:
    """Return the device if it can run the tensor code. MPS lacks the 64 bits that the fits need."""
    return device if device.type == "cuda" else None
