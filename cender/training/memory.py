"""Getting data into a GPU's memory, and what to do when that runs out."""

import logging
from collections.abc import Callable
from functools import cache
from typing import TypeVar

import torch
from torch import Tensor

from cender.core.errors import CenderError

log = logging.getLogger(__name__)
Result = TypeVar("Result")


def sent(tensor: Tensor, device: torch.device) -> Tensor:
    """On the device. CUDA copies from pinned memory while the caller goes on."""
    if device.type == "cuda":
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


def is_out_of_gpu_memory(error: BaseException) -> bool:
    """MPS, and CUDA's libraries where they allocate for themselves, raise a plain RuntimeError."""
    signs = ("MPS backend out of memory", "Invalid buffer size", "CUDA error: out of memory")
    return isinstance(error, torch.OutOfMemoryError) or any(
        sign in str(error) for sign in (*signs, "_STATUS_ALLOC_FAILED")
    )


class Passes:
    """Works through items a few at a time, and through half as many once memory has run out."""

    def __init__(self, device: torch.device, item: str, size: int) -> None:
        self._device, self._item, self._wanted = device, item, size
        self.size = size

    def over(self, count: int, work: Callable[[slice], Result]) -> list[Result]:
        """The result for each slice of the items. All are of full size: the last may overhang."""
        done, results = 0, []
        while done < count:
            size = self.size
            try:
                results.append(work(slice(done, done + size)))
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
        if before == self._wanted:
            log.warning(
                "The GPU (%s) ran out of memory with %d %ss in a pass; halving that until it fits.",
                *(self._device, failed, self._item),
            )


@cache
def passes_on(device: torch.device, item: str, size: int) -> Passes:
    """One for each process, so that what was halved stays so from chunk to chunk."""
    return Passes(device, item, size)
