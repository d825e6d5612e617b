"""One of the processes that `ddp` starts. It writes only to its parent and to a scratch folder."""

import os
import pickle
import shutil
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from threading import Thread
from typing import Any

import torch
from pytorch_lightning.loggers import Logger
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities import rank_zero_only
from torch import distributed

from cender.core.errors import CenderError, one_line
from cender.training.epochs import TrainingJob, run_epochs
from cender.training.sync_norm import sync_batch_norms


class _ParentLogger(Logger):
    name, version = "parent", 0

    def __init__(self, tell: Callable[..., None]) -> None:
        self._tell = tell

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self._tell("metrics", metrics, step)

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """The parent has the settings."""


def _train(
    job: TrainingJob,
    devices: Sequence[torch.device],
    saved: bytes | None,
    scratch: Path,
    tell: Callable[..., None],
) -> None:
    rank = int(os.environ["LOCAL_RANK"])
    device, checkpoint = devices[rank], scratch / f"{rank}.ckpt"
    if saved:
        checkpoint.write_bytes(saved)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    # Lightning would meet at a port that is open to the network.
    distributed.init_process_group(
        "nccl" if device.type == "cuda" else "gloo",
        store=distributed.FileStore(str(scratch / "meeting"), len(devices)),
        rank=rank,
        world_size=len(devices),
    )
    sync_batch_norms(job.module)

    def report(done: int, metrics: dict[str, float]) -> None:
        tell("epoch", done, metrics, checkpoint.read_bytes() if metrics else None)

    run_epochs(
        job,
        job.batches(rank, len(devices)),
        device,
        checkpoint,
        report,
        logger=_ParentLogger(tell),
        strategy=DDPStrategy(),
        devices=[each.index for each in devices] if device.type == "cuda" else len(devices),
    )


def _end_with_parent(scratch: Path) -> None:
    """The input closes however the parent ends."""
    os.read(sys.stdin.fileno(), 1)
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(1)


def main(scratch: Path) -> None:
    parent = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # what libraries print is no message

    def tell(*message: Any) -> None:
        pickle.dump(message, parent)
        parent.flush()

    try:
        job, devices, saved = pickle.load(sys.stdin.buffer)
        Thread(target=_end_with_parent, args=(scratch,), daemon=True).start()
        _train(job, devices, saved, scratch, tell)
        tell("finished")
    except CenderError as error:
        tell("refused", str(error))
    except Exception as error:
        tell("failed", f"{type(error).__name__}: {one_line(error)}")
    finally:
        # Leaving sooner would give the others errors of their own, which would hide this one's.
        _end_with_parent(scratch)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
