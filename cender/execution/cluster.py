"""Running steps on Dask workers, which are started here or belong to any scheduler."""

import logging
import pickle
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import torch

from cender.config import Config
from cender.core.errors import CenderError, import_extra, one_line
from cender.core.threads import hide_main_script
from cender.core.types import Recording
from cender.core.version import __version__
from cender.execution import worker
from cender.execution.steps import Step, StepResult
from cender.training.devices import resolve_device

POLL_SECONDS = 0.02  # between looks at the running steps
RECOUNT_SECONDS = 10  # between looks at the number of workers

log = logging.getLogger(__name__)


def _dask(module: str = "distributed") -> Any:
    return import_extra(module, "dask", "A cluster")


@dataclass(frozen=True)
class Cluster:
    client: Any
    name: str  # tells this command's recordings from others' on a shared worker


@contextmanager
def _local_cluster(workers: int) -> Iterator[Any]:
    # Dask's default environment slows large allocations, and would be set in this process too.
    plain_environment = _dask("dask").config.set({"distributed.nanny.pre-spawn-environ": {}})
    with (
        plain_environment,
        hide_main_script(),
        _dask().LocalCluster(
            n_workers=workers,
            threads_per_worker=max(torch.get_num_threads() // workers, 1),
            processes=True,
            host="127.0.0.1",
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            memory_limit=0,  # it would pause a worker for good, since it cannot free a network
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster


@contextmanager
def open_cluster(config: Config) -> Iterator[Cluster | None]:
    """Yield the cluster that the settings ask for, or None."""
    workers, address = config.cluster.workers, config.cluster.address
    if not address:
        resolve_device(config.device)  # a fault is told once, not for each worker or recording
    if not workers and not address:
        yield None
        return
    with ExitStack() as stack:
        dask_log = logging.getLogger(_dask().Client.__module__)
        stack.callback(dask_log.setLevel, dask_log.level)
        dask_log.setLevel(logging.CRITICAL)  # it would add a traceback to each of our errors
        scheduler = stack.enter_context(_local_cluster(workers)) if workers else address
        try:
            client = stack.enter_context(_dask().Client(scheduler, set_as_default=False))
        except (OSError, ValueError, RuntimeError) as error:
            raise CenderError(
                f"No Dask scheduler answers at {scheduler} ({one_line(error)}); check "
                "cluster.address=, which is like tcp://node1:8786."
            ) from None
        cluster = Cluster(client, uuid.uuid4().hex)
        yield cluster
        with suppress(OSError):
            client.run(worker.close_recordings, cluster.name, on_error="ignore")


@dataclass(frozen=True)
class ClusterRunner:
    cluster: Cluster
    path: Path
    recording: Recording
    config: Config

    def run(
        self, steps: Iterable[Step], advance: Callable[..., Any]
    ) -> Iterator[tuple[Step, StepResult]]:
        waiting, running, warned = iter(steps), dict[Any, Step](), False
        try:
            while True:
                workers = len(self.cluster.client.nthreads())
                if not workers and not warned:
                    log.warning("Waiting for workers: the scheduler has none.")
                warned = not workers
                # Only a few are sent ahead, so that other recordings get their turn.
                for step in islice(waiting, max(2 * workers + 1 - len(running), 0)):
                    running[self._submit(step)] = step
                if not running:
                    return
                for future in self._wait_for_any(list(running)):
                    step, result = running.pop(future), future.result()
                    result.repeat_messages(f"{self.recording.name}: ")
                    advance(step.volumes)
                    yield step, result
        except _dask().KilledWorker:
            raise CenderError(
                f"Workers keep dying on {self.recording.name}; give them more memory or a smaller "
                "batch_size=, then repeat the command to resume."
            ) from None
        except (CancelledError, ConnectionError, _dask().comm.CommClosedError):
            raise CenderError("The cluster is gone; repeat the command to resume.") from None

    def _submit(self, step: Step) -> Any:
        request = pickle.dumps((step, self.path.absolute(), self.recording.shape, self.config))
        key = f"{self.cluster.name}:{self.path}"
        return self.cluster.client.submit(worker.run_step, __version__, key, request, pure=False)

    def _wait_for_any(self, futures: list[Any]) -> list[Any]:
        # distributed.wait needs a default client, which would replace that of the user's program.
        for _ in range(round(RECOUNT_SECONDS / POLL_SECONDS)):
            if done := [future for future in futures if future.done()]:
                return done
            time.sleep(POLL_SECONDS)
        return []
