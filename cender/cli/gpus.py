"""Spreading the jobs that run at once on a machine over its GPUs."""

import gc
import getpass
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path

import torch
from filelock import Timeout

from cender.config import Config
from cender.core.locks import make_lock
from cender.store.digests import json_digest
from cender.training.cuda import list_usable_gpus


def _is_held(file: Path) -> bool:
    try:
        with make_lock(file):
            return False
    except Timeout:
        return True


def _list_choices(needed: int) -> list[range]:
    """Return each run of so many consecutive GPUs that PyTorch can use."""
    usable = list_usable_gpus()
    runs = (range(first, first + needed) for first in usable)
    return [gpus for gpus in runs if set(gpus) <= set(usable)]


def _choose_gpus(folder: Path, choices: list[range]) -> range:
    """Return the GPUs that the fewest jobs are using."""
    jobs = [sum(map(_is_held, folder.glob(f"{gpu}-*.lock"))) for gpu in range(choices[-1].stop)]
    return min(choices, key=lambda gpus: sorted((jobs[gpu] for gpu in gpus), reverse=True))


@contextmanager
def claim_gpus(config: Config) -> Iterator[str]:
    """Yield the `device=` for a job, whose GPUs count as used until the block ends.

    A job holds a lock file for each of its GPUs, which the system frees even after a kill.
    """
    has_workers = config.cluster.workers or config.cluster.address  # which choose their own GPUs
    is_free = config.device in ("auto", "cuda") and not has_workers
    if not is_free or len(choices := _list_choices(config.ddp.processes)) < 2:
        yield config.device
        return
    # An index means the same GPU only to jobs that see the same GPUs.
    key = json_digest([getpass.getuser(), os.environ.get("CUDA_VISIBLE_DEVICES")])[:12]
    folder = Path(tempfile.gettempdir(), f"cender-sweep-gpus-{key}")
    folder.mkdir(exist_ok=True)
    with ExitStack() as held:
        with make_lock(folder / "choosing.lock", timeout=-1):
            gpus = _choose_gpus(folder, choices)
            for gpu in gpus:
                files = (folder / f"{gpu}-{slot}.lock" for slot in count())
                free = next(file for file in files if not _is_held(file))
                held.enter_context(make_lock(free, timeout=-1))
        try:
            yield f"cuda:{gpus[0]}"
        finally:  # this process's next job may get another GPU
            gc.collect()
            torch.cuda.empty_cache()
