"""Choosing the device and precision to compute with, and keeping within a GPU's memory."""

import logging
import platform
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor

from cender.core.errors import CenderError
from cender.store.outputs import OutputFolder
from cender.training.cuda import find_gpu_fault, list_usable_gpus

Result = TypeVar("Result")

log = logging.getLogger(__name__)


@cache  # so that a command says it once, however often it asks for its device
def _warn_of_unused_gpu(fault: str) -> None:
    log.warning("The CPU is used, since %s (see docs/install.md).", fault)


def _require_usable(gpu: int) -> None:
    if fault := find_gpu_fault(gpu):
        raise CenderError(f"{fault} (see docs/install.md), or give device=cpu.")


def resolve_device(name: str, warn: bool = True) -> torch.device:
    """Return the device for a `device=` setting. `auto` is CUDA, else MPS, else the CPU."""
    if not re.fullmatch(r"auto|cpu|mps|cuda(:(0|[1-9]\d?))?", name):
        raise CenderError(f"device={name} is unknown; use auto, cpu, mps, cuda or cuda:N.")
    if name in ("auto", "cuda") and (usable := list_usable_gpus()):
        return torch.device(f"cuda:{usable[0]}" if usable[0] else "cuda")
    if name == "auto":
        if warn and (fault := find_gpu_fault()):
            _warn_of_unused_gpu(fault)
        name = "mps" if torch.backends.mps.is_available() else "cpu"
    device = torch.device(name)
    if device.type == "cuda":
        _require_usable(device.index or 0)
        exists = (device.index or 0) < torch.cuda.device_count()
    else:
        exists = device.type == "cpu" or torch.backends.mps.is_available()
    if not exists:
        raise CenderError(f"PyTorch finds no {name} device here; use device=auto or device=cpu.")
    return device


def _read_cpu_features() -> Mapping[str, Any]:
    """Older releases of PyTorch cannot say."""
    return torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}


def describe_device(device: torch.device) -> str:
    """Return its `device=` setting and its model, such as `cuda:0 (NVIDIA A100)`."""
    if device.type == "cuda":
        index = device.index or 0
        return f"cuda:{index} ({torch.cuda.get_device_name(index)})"
    return f"{device.type} ({_read_cpu_features().get('cpu_name') or platform.machine()})"


def report_device(name: str, output: OutputFolder | None) -> None:
    """Tell the user of a described device that is put to work, and record it in the `output`."""
    log.info("Using %s.", name)
    if output:
        output.record_device(name)


def list_devices(first: torch.device, processes: int) -> list[torch.device]:
    """Return a device for each training process. With CUDA, each gets its own GPU."""
    if first.type == "cpu" or processes == 1:
        return [first] * processes
    if first.type == "mps":
        raise CenderError(f"ddp.processes={processes} cannot share MPS; give 1, or device=cpu.")
    start, available = first.index or 0, torch.cuda.device_count()
    if start + processes > available:
        raise CenderError(
            f"ddp.processes={processes} needs a GPU for each, but PyTorch finds "
            f"{available - start} from cuda:{start} on; give fewer, or device=cpu."
        )
    gpus = range(start, start + processes)
    for gpu in gpus:
        _require_usable(gpu)
    return [torch.device("cuda", gpu) for gpu in gpus]


def trainer_options(device: torch.device) -> dict[str, Any]:
    """Return Lightning's options for the device, with mixed precision on a GPU."""
    return {
        "accelerator": device.type,
        "devices": [device.index or 0] if device.type == "cuda" else 1,
        "precision": "32-true" if device.type == "cpu" else "16-mixed",
    }


def fused_step_ignores_overflow(device: torch.device) -> bool:
    """Whether a fused optimizer would apply gradients that have overflowed in 16 bits."""
    return device.type == "mps" and torch.__version__ < "2.13"  # compared as versions


def choose_dtype(device: torch.device, precision: str) -> torch.dtype:
    """`auto` is bfloat16 only where a CPU has instructions for it: emulated, it is slower."""
    if precision != "auto":
        return getattr(torch, precision)
    features = _read_cpu_features()
    native = device.type == "cpu" and (features.get("avx512_bf16") or features.get("amx_bf16"))
    return torch.bfloat16 if native else torch.float32


@contextmanager
def computing_in(precision: str, device: torch.device) -> Iterator[torch.dtype]:
    """Yield the type for `detector.precision`. Any but auto overrules a GPU's mixed precision."""
    with nullcontext() if precision == "auto" else torch.autocast(device.type, enabled=False):
        yield choose_dtype(device, precision)


def autocast(inputs: Tensor, dtype: torch.dtype) -> AbstractContextManager[Any]:
    """Make PyTorch's layers compute in `dtype`. With float32, the caller's precision stays."""
    if dtype == torch.float32 or inputs.is_meta:
        return nullcontext()
    return torch.autocast(inputs.device.type, dtype)


@contextmanager
def inference(device: torch.device) -> Iterator[None]:
    """Turn off gradients and use a trainer's precision, in the calling thread only."""
    precision = trainer_options(device)["precision"]
    half = torch.bfloat16 if precision.startswith("bf16") else torch.float16
    mixed = torch.autocast(device.type, half) if precision.endswith("mixed") else nullcontext()
    with torch.inference_mode(), mixed:
        yield


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """Move a tensor to the device. CUDA copies from pinned memory without blocking the caller."""
    if device.type == "cuda":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


def is_out_of_gpu_memory(error: BaseException) -> bool:
    """MPS, and CUDA's libraries where they allocate for themselves, raise a plain RuntimeError."""
    signs = ("MPS backend out of memory", "Invalid buffer size", "CUDA error: out of memory")
    return isinstance(error, torch.OutOfMemoryError) or any(
        sign in str(error) for sign in (*signs, "_STATUS_ALLOC_FAILED")
    )


class AdaptiveBatcher:
    """Processes items in batches, and halves the batch size whenever the GPU runs out of memory."""

    def __init__(self, device: torch.device, item: str, size: int) -> None:
        self._device, self._item, self._initial_size = device, item, size
        self.size = size

    def map(self, count: int, function: Callable[[slice], Result]) -> list[Result]:
        """Call `function` on each slice of `count` items. The last slice may overhang the end."""
        done, results = 0, []
        while done < count:
            size = self.size
            try:
                results.append(function(slice(done, done + size)))
                done += size
            except RuntimeError as error:
                if not is_out_of_gpu_memory(error):
                    raise
                self._halve(size)
        return results

    def _halve(self, failed: int) -> None:
        if failed == 1:
            raise CenderError(
                f"The GPU ({self._device}) has too little free memory for even one {self._item}; "
                "close other programs that use it, narrow head.region=, or give device=cpu."
            ) from None
        before, self.size = self.size, min(self.size, failed // 2)
        if before == self._initial_size:
            log.warning(
                "The GPU (%s) ran out of memory with %d %ss in a pass; halving that until it fits.",
                *(self._device, failed, self._item),
            )


@cache
def shared_batcher(device: torch.device, item: str, size: int) -> AdaptiveBatcher:
    """Return this process's batcher, so that a halved size is kept from chunk to chunk."""
    return AdaptiveBatcher(device, item, size)
