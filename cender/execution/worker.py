"""What runs in a Dask worker's process."""

import getpass
import logging
import os
import pickle
import tempfile
import threading
from contextlib import ExitStack, suppress
from functools import cache
from itertools import count
from pathlib import Path

import torch
from filelock import BaseFileLock, Timeout

from cender.config import Config
from cender.core.errors import CenderError, import_extra
from cender.core.locks import make_lock
from cender.core.progress import showing_progress
from cender.core.steps import StepContext
from cender.core.types import Recording
from cender.core.version import __version__
from cender.execution.steps import StepResult
from cender.inputs.recording import open_recording
from cender.store.digests import json_digest
from cender.training.cuda import list_usable_gpus
from cender.training.devices import resolve_device

MAX_OPEN_RECORDINGS = 8

# A step uses all of the worker's cores and its GPU, so steps take turns.
_step_lock = threading.Lock()
# Opening a long recording for every chunk would take longer than reading it.
_open_recordings: dict[str, tuple[Recording, ExitStack]] = {}


def claim_gpu(gpus: int) -> tuple[int, BaseFileLock]:
    """Return the least shared GPU among this machine's workers, and the lock that holds it."""
    key = json_digest([getpass.getuser(), os.environ.get("CUDA_VISIBLE_DEVICES")])[:12]
    for slot in count():
        lock = make_lock(Path(tempfile.gettempdir(), f"cender-gpu-{key}-{slot}.lock"))
        with suppress(Timeout):
            lock.acquire()
            break
    return slot % gpus, lock


_claimed_gpu = cache(claim_gpu)


def worker_device(name: str) -> torch.device:
    if name in ("auto", "cuda") and (gpus := list_usable_gpus()):
        return torch.device("cuda", gpus[_claimed_gpu(len(gpus))[0]])
    return resolve_device(name, warn=False)  # the client names each worker's device


def _open_cached(key: str, path: Path, config: Config) -> Recording:
    if key not in _open_recordings:
        if len(_open_recordings) >= MAX_OPEN_RECORDINGS:
            _open_recordings.pop(next(iter(_open_recordings)))[1].close()
        stack = ExitStack()
        try:
            _open_recordings[key] = stack.enter_context(open_recording(path, config)), stack
        except CenderError as error:
            raise CenderError(f"Workers must see the same files as you do. {error}") from None
    return _open_recordings[key][0]


def close_recordings(prefix: str) -> None:
    if _step_lock.acquire(blocking=False):  # waiting would hold up the worker's own messages
        try:
            for key in [key for key in _open_recordings if key.startswith(prefix)]:
                _open_recordings.pop(key)[1].close()
        finally:
            _step_lock.release()


def run_step(version: str, key: str, request: bytes) -> StepResult:
    """Run a pickled `request`, which comes over Dask's own connection and never from a file."""
    if version != __version__:
        raise CenderError(f"A worker has cender {__version__}; install {version} on all of them.")
    step, path, shape, config = pickle.loads(request)
    worker = import_extra("distributed", "dask", "A worker").get_worker()
    logger = logging.getLogger("cender")
    logger.setLevel(logging.INFO)
    logger.propagate = False  # the client shows the messages
    with _step_lock, showing_progress(False):
        torch.set_num_threads(worker.state.nthreads)
        recording = _open_cached(key, path, config)
        if recording.shape != shape:
            raise CenderError(f"{path} is another recording on a worker, or is still growing.")
        return step.run(StepContext(recording, worker_device(config.device), lambda: None))
