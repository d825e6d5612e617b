"""Training in several processes of one machine. This one starts them, and writes what they report.

Lightning's own launchers run the user's script again, or need it to have a main guard. And as
this process takes no part in the training, it cannot be left waiting for one that has died.
"""

import os
import pickle
import socket
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from tempfile import TemporaryDirectory
from threading import Thread
from typing import Any

import torch
from pytorch_lightning.loggers import Logger

from cender.core.errors import CenderError
from cender.core.paths import atomic_write
from cender.training.epochs import EpochReporter, TrainingJob

Messages = SimpleQueue[tuple[Any, ...]]
WORKER_EXIT_GRACE_SECONDS = 1.0  # news of a process's death may come after the errors it causes


def _build_environment(rank: int, processes: int) -> dict[str, str]:
    loopback = next((name for _, name in socket.if_nameindex() if name in ("lo", "lo0")), None)
    if loopback is None:
        raise CenderError("ddp.processes needs the loopback interface of Linux or macOS; give 1.")
    return os.environ | {
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        "OMP_NUM_THREADS": str(max(torch.get_num_threads() // processes, 1)),
        # These tell Lightning that the processes exist, whatever a cluster's variables say.
        "LOCAL_RANK": str(rank),
        "RANK": str(rank),
        "NODE_RANK": "0",
        # Nothing listens on the network.
        "GLOO_SOCKET_IFNAME": loopback,
        "NCCL_SOCKET_IFNAME": f"={loopback}",
        "NCCL_IB_DISABLE": "1",
    }


def _listen(process: "subprocess.Popen[bytes]", stderr_file: Path, messages: Messages) -> None:
    assert process.stdout
    with process.stdout, suppress(EOFError, pickle.UnpicklingError):
        while True:
            messages.put(pickle.load(process.stdout))
    status = process.wait()
    if status < 0:
        messages.put(("died", f"signal {-status} ended it, as when memory runs out"))
    else:
        last_line = stderr_file.read_text(errors="replace").strip().rpartition("\n")[2]
        messages.put(("died", last_line or f"it ended with status {status}"))


@contextmanager
def _start_worker(rank: int, processes: int, scratch: Path, messages: Messages) -> Iterator[Any]:
    """Start a process that lives until this block or this process ends, and yield its stdin."""
    stderr_file = scratch / f"{rank}.txt"
    with stderr_file.open("wb") as errors:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "cender.training.ddp_process", scratch],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=errors,
            env=_build_environment(rank, processes),
            start_new_session=True,  # Ctrl-C is for this process to handle
        )
    assert process.stdin
    listener = Thread(target=_listen, args=(process, stderr_file, messages), daemon=True)
    listener.start()
    try:
        yield process.stdin
    finally:
        process.kill()
        listener.join()
        with suppress(BrokenPipeError):
            process.stdin.close()


def _build_error(kind: str, reason: str, messages: Messages) -> CenderError:
    if kind == "refused":
        return CenderError(reason)
    with suppress(Empty):
        while kind != "died":
            if (later := messages.get(timeout=WORKER_EXIT_GRACE_SECONDS))[0] == "died":
                kind, reason = later
    return CenderError(
        f"A training process failed ({reason}); repeat the command to resume, or give "
        "ddp.processes=1."
    )


def _relay_messages(
    messages: Messages,
    processes: int,
    checkpoint: Path,
    report: EpochReporter,
    loggers: Sequence[Logger],
) -> None:
    """Pass on the processes' metrics and checkpoints until all of them have finished."""
    while processes:
        match messages.get():
            case "metrics", metrics, step:
                for logger in loggers:
                    logger.log_metrics(metrics, step)
            case "epoch", done, metrics, saved:
                if metrics:
                    checkpoint.parent.mkdir(parents=True, exist_ok=True)
                    with atomic_write(checkpoint) as draft:
                        draft.write_bytes(saved)
                report(done, metrics)
            case ("finished",):
                processes -= 1
            case kind, reason:
                raise _build_error(kind, reason, messages)


def run_distributed(
    job: TrainingJob,
    devices: Sequence[torch.device],
    checkpoint: Path,
    report: EpochReporter,
    loggers: Sequence[Logger],
) -> None:
    """Train like `run_epochs`, but with one process on each device."""
    if (smallest := job.batches().smallest) < len(devices):
        raise CenderError(
            f"ddp.processes={len(devices)} cannot share the {job.name}'s batches of {smallest}; "
            f"give fewer, or raise {job.module.batch_setting}."
        )
    messages, saved = Messages(), checkpoint.read_bytes() if checkpoint.exists() else None
    with TemporaryDirectory(prefix="cender-ddp-") as scratch, ExitStack() as stack:
        inputs = [
            stack.enter_context(_start_worker(rank, len(devices), Path(scratch), messages))
            for rank in range(len(devices))
        ]
        for logger in loggers:
            stack.callback(logger.save)
        for pipe in inputs:
            with suppress(BrokenPipeError):  # its listener says why
                pickle.dump((job, devices, saved), pipe, pickle.HIGHEST_PROTOCOL)
                pipe.flush()
        _relay_messages(messages, len(devices), checkpoint, report, loggers)
    last = torch.load(checkpoint, "cpu", weights_only=True)
    job.module.load_state_dict(last["state_dict"])
    job.module.on_load_checkpoint(last)
