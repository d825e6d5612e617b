"""Lightning's `ddp_spawn`, with the few changes that `ddp.processes` needs."""

import multiprocessing
import os
import pickle
import shutil
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Thread
from typing import Any

import torch
from pytorch_lightning.strategies import DDPStrategy
from torch import distributed
from torch.multiprocessing import ProcessExitedException, ProcessRaisedException

from cender.core.errors import CenderError, one_line
from cender.core.threads import hide_main_script
from cender.training.devices import is_out_of_gpu_memory
from cender.training.trainer import patch_environment, silence_lightning

FIRST_ERROR = "error.pickle"


def _failure_error(reason: str) -> CenderError:
    return CenderError(
        f"A training process failed ({reason}); repeat the command to resume, or give "
        "ddp.processes=1."
    )


def _build_environment(processes: int, scratch: str) -> dict[str, str]:
    loopback = next((name for _, name in socket.if_nameindex() if name in ("lo", "lo0")), None)
    if loopback is None:
        raise CenderError("ddp.processes needs the loopback interface of Linux or macOS; give 1.")
    return {
        "OMP_NUM_THREADS": str(max(torch.get_num_threads() // processes, 1)),
        "MASTER_PORT": "0",  # unused, but Lightning would leave its choice behind
        "TMPDIR": scratch,  # Lightning would leave a folder there too
        # Nothing listens on the network.
        "GLOO_SOCKET_IFNAME": loopback,
        "NCCL_SOCKET_IFNAME": f"={loopback}",
        "NCCL_IB_DISABLE": "1",
    }


@contextmanager
def _default_to_spawn() -> Iterator[None]:
    """New processes inherit the default start method, and would not know joblib's."""
    method = multiprocessing.get_start_method(allow_none=True)
    multiprocessing.set_start_method("spawn", force=True)
    try:
        yield
    finally:
        multiprocessing.set_start_method(method, force=True)


def _exit_with_parent(scratch: Path) -> None:
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(1)


def _run_worker(scratch: Path, function: Any, *args: Any, **kwargs: Any) -> Any:
    Thread(target=_exit_with_parent, args=(scratch,), daemon=True).start()
    try:
        with silence_lightning():
            return function(*args, **kwargs)
    except Exception as error:
        # One process's error gives the others errors of their own, so only the first is kept.
        is_known = isinstance(error, CenderError) or is_out_of_gpu_memory(error)
        kept = error if is_known else _failure_error(f"{type(error).__name__}: {one_line(error)}")
        with suppress(FileExistsError), (scratch / FIRST_ERROR).open("xb") as file:
            pickle.dump(kept, file)
        raise


class _Launcher:
    """Wraps Lightning's launcher. It needs no main guard, so it works in a notebook too."""

    is_interactive_compatible = True

    def __init__(self, strategy: "SpawnStrategy", stock: Any) -> None:
        self._strategy, self._stock = strategy, stock

    def launch(self, function: Any, *args: Any, **kwargs: Any) -> Any:
        with (
            TemporaryDirectory(prefix="cender-ddp-") as folder,
            patch_environment(_build_environment(self._strategy.num_processes, folder)),
        ):
            self._strategy.scratch = scratch = Path(folder)
            try:
                with hide_main_script(), _default_to_spawn():
                    return self._stock.launch(_run_worker, scratch, function, *args, **kwargs)
            except (ProcessExitedException, ProcessRaisedException) as error:
                raise self._explain(error, scratch / FIRST_ERROR) from None
            except (pickle.PicklingError, AttributeError, TypeError) as error:
                raise CenderError(
                    f"The training cannot be sent to other processes ({one_line(error)}); define "
                    "your classes in a module that can be imported, or give ddp.processes=1."
                ) from None
            finally:
                for process in self._stock.procs:
                    process.kill()
                    process.join()

    @staticmethod
    def _explain(error: Exception, first_error: Path) -> Exception:
        if isinstance(error, ProcessExitedException) and error.exit_code < 0:
            return _failure_error(f"signal {-error.exit_code} ended it, as when memory runs out")
        with suppress(OSError, EOFError):
            return pickle.loads(first_error.read_bytes())
        return _failure_error(str(error).strip().splitlines()[-1])

    def kill(self, signal: int) -> None:
        self._stock.kill(signal)


class SpawnStrategy(DDPStrategy):
    """Trains in new processes on this machine, while the caller's process waits for them."""

    scratch: Path

    def __init__(self) -> None:
        super().__init__(start_method="spawn")

    @property
    def launcher(self) -> Any:
        return _Launcher(self, super().launcher)

    def setup_distributed(self) -> None:
        # The processes meet through a file. Lightning would use a port that is open to the network.
        distributed.init_process_group(
            "nccl" if self.root_device.type == "cuda" else "gloo",
            store=distributed.FileStore(str(self.scratch / "meeting"), self.num_processes),
            rank=self.local_rank,
            world_size=self.num_processes,
        )
        super().setup_distributed()
