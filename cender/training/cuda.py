"""Which NVIDIA GPUs the installed PyTorch can compute on, and why it cannot on the others."""

import re
import shutil
import warnings

import torch

from cender.core.errors import one_line


def find_driver_fault() -> str | None:
    """Return why CUDA does not start on a machine that has a GPU, or None."""
    if not torch.cuda.device_count():
        return None
    fault = f"PyTorch {torch.__version__} cannot use the GPU's driver"
    fix = "update the driver, or install a PyTorch for an older CUDA"
    # Once Lightning is imported, `is_available` only counts the cards, so CUDA has to be started.
    if torch.version.cuda and not torch.cuda.is_initialized():
        try:
            with warnings.catch_warnings(action="ignore"):  # pages of them, for an old card
                torch.cuda.init()
        except (RuntimeError, torch.cuda.DeferredCudaCallError) as error:
            return f"{fault} ({one_line(error).split('. ')[0]}); {fix}"
    return None if torch.cuda.is_available() else f"{fault}; {fix}"


def _find_card_fault(index: int) -> str | None:
    """Compare versions, since trying a kernel would take memory on a GPU that others may use."""
    if not torch.version.cuda:  # AMD's cards have other names
        return None
    kernels = [
        (kind, (int(major), int(minor)))
        for kind, major, minor in re.findall(
            r"(sm|compute)_(\d+)(\d)", " ".join(torch.cuda.get_arch_list())
        )
    ]
    card = torch.cuda.get_device_capability(index)
    # Machine code (sm) serves one generation; the driver compiles the rest for any later one.
    if not kernels or any(
        built <= card and (kind == "compute" or built[0] == card[0]) for kind, built in kernels
    ):
        return None
    age, other = ("old", "an older") if card < min(b for _, b in kernels) else ("new", "a newer")
    return (
        f"{torch.cuda.get_device_name(index)} (compute capability {card[0]}.{card[1]}) is too "
        f"{age} for PyTorch {torch.__version__}; install a PyTorch for {other} CUDA"
    )


def find_gpu_fault(index: int = 0) -> str | None:
    """Return why PyTorch cannot use this GPU, with the fix. None if it can, or there is none."""
    if index < torch.cuda.device_count():
        return find_driver_fault() or _find_card_fault(index)
    if not torch.backends.cuda.is_built() and shutil.which("nvidia-smi"):
        return (
            f"NVIDIA's driver is installed, but PyTorch {torch.__version__} is built without "
            "CUDA; install a PyTorch with CUDA"
        )
    return None


def list_usable_gpus() -> list[int]:
    return [index for index in range(torch.cuda.device_count()) if not find_gpu_fault(index)]
