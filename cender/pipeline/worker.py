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
from filelock import BaseFileLock, FileLock, Timeout

from cender.core.errors import CenderError
from cender.core.extras import import_extra
from cender.core.progress import showing_progress
from cender.core.types import Recording
from cender.core.version import __version__
from cender.pipeline.config import Config
from cender.pipeline.digests import digest_of
from cender.pipeline.recordings import open_recording
from cender.pipeline.steps import Outcome, Place
from cender.training.devices import resolve_device

MOST_OPEN = 8

# A step uses all of the worker's cores and its GPU, so steps take turns.
_turn = threading.Lock()
# Opening a long recording for every chunk would take longer than reading it.
_open: dict[str, tuple[Recording, ExitStack]] = {}


def claim_gpu(gpus: int) -> tuple[int, BaseFileLock]:
    """A GPU that no other worker here has, or else one of the least shared, until the lock ends."""
    seen = digest_of([getpass.getuser(), os.environ.get("CUDA_VISIBLE_DEVICES")])[:12]
    for slot in count():
        lock = FileLock(
            Path(tempfile.gettempdir(), f"cender-gpu-{seen}-{slot}.lock"), thread_local=False
        )
        with suppress(Timeout):
            lock.acquire(blocking=False)
            break
    return slot % gpus, lock


_own_gpu = cache(claim_gpu)


def own_device(name: str) -> torch.device:
    device = resolve_device(name)
    if device.type == "cuda" and device.index is None:
        return torch.device("cuda", _own_gpu(torch.cuda.device_count())[0])
    return device


def _recording(key: str, path: Path, config: Config) -> Recording:
    if key not in _open:
        if len(_open) >= MOST_OPEN:
            _open.pop(next(iter(_open)))[1].close()
        stack = ExitStack()
        try:
            _open[key] = stack.enter_context(open_recording(path, config)), stack
        except CenderError as error:
            raise CenderError(f"Workers must see the same files as you do. {error}") from None
    return _open[key][0]


def close_recordings(prefix: str) -> None:
    if _turn.acquire(blocking=False):  # waiting would hold up the worker's own messages
        try:
            for key in [key for key in _open if key.startswith(prefix)]:
                _open.pop(key)[1].close()
        finally:
            _turn.release()


def perform(version: str, key: str, order: bytes) -> Outcome:
    """`order` comes from the client over Dask's own connection, and is never a file."""
    if version != __version__:
        raise CenderError(f"A worker has cender {__version__}; install {version} on all of them.")
    step, path, shape, config = pickle.loads(order)
    worker = import_extra("distributed", "dask", "A worker").get_worker()
    own_log = logging.getLogger("cender")
    own_log.setLevel(logging.INFO)
    own_log.propagate = False  # the client shows the messages
    with _turn, showing_progress(False):
        torch.set_num_threads(worker.state.nthreads)
        recording = _recording(key, path, config)
        if recording.shape != shape:
            raise CenderError(f"{path} is another recording on a worker, or is still growing.")
        return step.perform(Place(recording, own_device(config.device), lambda: None))
