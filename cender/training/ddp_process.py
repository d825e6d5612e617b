"""One of the processes that `ddp` starts. It writes only to its parent and to a scratch folder."""

import os
import pickle
import shutil
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from threading import Thread
from typing import Any

import torch
from pytorch_lightning.loggers import Logger
from pytorch_lightning.strategies import DDPStrategy
from pytorch_lightning.utilities import rank_zero_only
from torch import Tensor, distributed, nn

from cender.core.errors import CenderError, one_line
from cender.training.epochs import TrainingJob, run_epochs

BatchNorm = nn.BatchNorm1d | nn.BatchNorm2d


def _all_reduce(values: Tensor) -> Tensor:
    total = values.clone(memory_format=torch.contiguous_format)
    distributed.all_reduce(total)
    return total


class _SumOverProcesses(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor) -> Tensor:
        return _all_reduce(values)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> Tensor:
        return _all_reduce(*gradients)


def _normalise_jointly(layer: BatchNorm, maps: Tensor) -> Tensor:
    if not layer.training:
        return type(layer).forward(layer, maps)
    axes = [0, *range(2, maps.ndim)]
    variance, mean = (m.double() for m in torch.var_mean(maps.float(), axes, correction=0))
    moments = torch.stack([torch.ones_like(mean), mean, variance + mean**2])
    count, total, squares = _SumOverProcesses.apply(moments * (maps.numel() // len(mean)))
    mean = total / count
    variance = squares / count - mean**2
    with torch.no_grad():
        running = dict(layer.named_buffers())
        assert layer.momentum is not None
        running["running_mean"].lerp_(mean.float(), layer.momentum)
        running["running_var"].lerp_((variance * count / (count - 1)).float(), layer.momentum)
        running["num_batches_tracked"].add_(1)
    shape = (-1, *[1] * (maps.ndim - 2))
    scale = (layer.weight * (variance + layer.eps).rsqrt().float()).view(shape)
    return ((maps - mean.float().view(shape)) * scale + layer.bias.view(shape)).to(maps.dtype)


def _sync_batch_norms(module: nn.Module) -> None:
    """Make batch norms use all processes' rows. PyTorch's SyncBatchNorm refuses to run on a CPU."""
    for layer in module.modules():
        if isinstance(layer, BatchNorm):
            layer.forward = partial(_normalise_jointly, layer)  # type: ignore[method-assign]


class _ParentLogger(Logger):
    name, version = "parent", 0

    def __init__(self, send: Callable[..., None]) -> None:
        self._send = send

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self._send("metrics", metrics, step)

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """The parent has the settings."""


def _train(
    job: TrainingJob,
    devices: Sequence[torch.device],
    saved: bytes | None,
    scratch: Path,
    send: Callable[..., None],
) -> None:
    rank = int(os.environ["LOCAL_RANK"])
    device, checkpoint = devices[rank], scratch / f"{rank}.ckpt"
    if saved:
        checkpoint.write_bytes(saved)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    # The processes meet through a file. Lightning would use a port that is open to the network.
    distributed.init_process_group(
        "nccl" if device.type == "cuda" else "gloo",
        store=distributed.FileStore(str(scratch / "meeting"), len(devices)),
        rank=rank,
        world_size=len(devices),
    )
    _sync_batch_norms(job.module)

    def report(done: int, metrics: dict[str, float]) -> None:
        send("epoch", done, metrics, checkpoint.read_bytes() if metrics else None)

    run_epochs(
        job,
        job.batches(rank, len(devices)),
        device,
        checkpoint,
        report,
        logger=_ParentLogger(send),
        strategy=DDPStrategy(),
        devices=[each.index for each in devices] if device.type == "cuda" else len(devices),
    )


def _exit_with_parent(scratch: Path) -> None:
    """Wait until stdin closes, which happens however the parent ends, then clean up and exit."""
    os.read(sys.stdin.fileno(), 1)
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(1)


def main(scratch: Path) -> None:
    parent = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # keeps printed text out of the messages

    def send(*message: Any) -> None:
        pickle.dump(message, parent)
        parent.flush()

    try:
        job, devices, saved = pickle.load(sys.stdin.buffer)
        Thread(target=_exit_with_parent, args=(scratch,), daemon=True).start()
        _train(job, devices, saved, scratch, send)
        send("finished")
    except CenderError as error:
        send("refused", str(error))
    except Exception as error:
        send("failed", f"{type(error).__name__}: {one_line(error)}")
    finally:
        # Leaving sooner would give the others errors of their own, which would hide this one's.
        _exit_with_parent(scratch)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
