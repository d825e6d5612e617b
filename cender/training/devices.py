"""The device to compute on, and a Lightning trainer for it."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment

from cender.core.errors import CenderError


def resolve_device(name: str) -> torch.device:
    """`auto` is CUDA, else MPS, else the CPU."""
    present = {"cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available())}
    if name == "auto":
        name = next((kind for kind, count in present.items() if count), "cpu")
    if not re.fullmatch(r"cpu|mps|cuda(:\d+)?", name):
        raise CenderError(f"device={name} is unknown; use auto, cpu, mps, cuda or cuda:N.")
    device = torch.device(name)
    if (device.index or 0) >= present.get(device.type, 1):
        raise CenderError(f"PyTorch finds no {name} device here; use device=auto or device=cpu.")
    return device


def trainer_options(device: torch.device) -> dict[str, Any]:
    """Mixed precision on a GPU, and one device whatever a cluster's environment suggests."""
    return {
        "accelerator": device.type,
        "devices": [device.index or 0] if device.type == "cuda" else 1,
        "precision": "32-true" if device.type == "cpu" else "16-mixed",
    }


@contextmanager
def quiet_trainer(device: torch.device, **options: Any) -> Iterator[Trainer]:
    """A trainer that writes and prints nothing unless `options` ask for it."""
    log = logging.getLogger("pytorch_lightning")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            # Its advice, on loader workers for example, is about choices that users cannot change.
            warnings.filterwarnings("ignore", module=r"(pytorch_lightning|lightning_fabric)\.")
            defaults: dict[str, Any] = {"logger": False, "enable_checkpointing": False}
            yield Trainer(
                enable_progress_bar=False,
                enable_model_summary=False,
                plugins=[LightningEnvironment()],
                **trainer_options(device),
                **(defaults | options),
            )
    finally:
        log.setLevel(level)
