"""Stand-ins for NVIDIA's driver, under PyTorch's own `is_available` and `device_count`."""

import warnings

import torch

TURING, PASCAL = (7, 5), (6, 1)
OLD_DRIVER = "The NVIDIA driver on your system is too old (found version 12020). Please update it."


def install_gpus(monkeypatch, *cards, driver_error=None):
    """Pretend to be PyTorch for CUDA 13, on a machine with cards of these compute capabilities."""

    def start(*_):
        if driver_error:
            raise RuntimeError(driver_error)
        if PASCAL in cards:
            warnings.warn("Found a GPU\nfor which there are no kernels", stacklevel=1)

    monkeypatch.setenv("PYTORCH_NVML_BASED_CUDA_CHECK", "1")  # as importing Lightning does
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    fakes = {
        "_is_compiled": lambda: True,
        "_raw_device_count_nvml": lambda: len(cards),
        "_cached_device_count": None,
        "_initialized": False,
        "init": start,
        "get_arch_list": lambda: ["sm_75", "sm_80", "sm_90a", "sm_120", "compute_120"],
        "get_device_capability": lambda index: cards[index],
        "get_device_name": lambda index: f"Card {index}",
    }
    for name, fake in fakes.items():
        monkeypatch.setattr(torch.cuda, name, fake)
    # The CUDA runtime, unlike NVML, finds nothing without a fitting driver.
    count = 0 if driver_error else len(cards)
    monkeypatch.setattr(torch._C, "_cuda_getDeviceCount", lambda: count, raising=False)
    if driver_error:  # which every optimizer's step asks for its stream, even on the CPU
        monkeypatch.setattr(torch._C, "_accelerator_getAccelerator", lambda: torch.device("cuda"))
        monkeypatch.setattr(torch.accelerator, "current_stream", start)
