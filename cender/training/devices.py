"""The device to compute on."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch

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


def devices_for(first: torch.device, processes: int) -> list[torch.device]:
    """Where each of the processes that train together computes: CUDA gives each its own GPU."""
    if first.type == "cpu" or processes == 1:
        return [first] * processes
    if first.type == "mps":
        raise CenderError(f"ddp.processes={processes} cannot share MPS; give 1, or device=cpu.")
    start, present = first.index or 0, torch.cuda.device_count()
    if start + processes > present:
        raise CenderError(
            f"ddp.processes={processes} needs a GPU for each, but PyTorch finds "
            f"{present - start} from cuda:{start} on; give fewer, or device=cpu."
        )
    return [torch.device("cuda", start + rank) for rank in range(processes)]


def trainer_options(device: torch.device) -> dict[str, Any]:
    """Lightning's options for the device, with mixed precision on a GPU."""
    return {
        "accelerator": device.type,
        "devices": [device.index or 0] if device.type == "cuda" else 1,
        "precision": "32-true" if device.type == "cpu" else "16-mixed",
    }


def quickest_precision(device: torch.device, asked: str) -> torch.dtype:
    """`auto` is bfloat16 only where a CPU has instructions for it: emulated, it is slower."""
    if asked != "auto":
        return getattr(torch, asked)
    # Older releases of PyTorch cannot say.
    able = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
    native = device.type == "cpu" and (able.get("avx512_bf16") or able.get("amx_bf16"))
    return torch.bfloat16 if native else torch.float32


@contextmanager
def inference(device: torch.device) -> Iterator[None]:
    """For one thread: no gradients, and the precision that a trainer would use."""
    precision = trainer_options(device)["precision"]
    half = torch.bfloat16 if precision.startswith("bf16") else torch.float16
    mixed = torch.autocast(device.type, half) if precision.endswith("mixed") else nullcontext()
    with torch.inference_mode(), mixed:
        yield
