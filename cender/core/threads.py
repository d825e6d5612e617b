"""Working in parallel: threads that share a recording, and processes that start cleanly."""

import ctypes
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from types import ModuleType
from typing import Any, TypeVar

import cv2
import torch
from threadpoolctl import threadpool_limits

T = TypeVar("T")


@contextmanager
def thread_pool(max_threads: int) -> Iterator[tuple[ThreadPoolExecutor, int]]:
    """Share the cores among the threads: a volume for each is quicker than a layer for all."""
    cores, opencv_threads = torch.get_num_threads(), cv2.getNumThreads()
    count = min(max_threads, cores)
    pool = ThreadPoolExecutor(count, initializer=torch.set_num_threads, initargs=(cores // count,))
    try:
        cv2.setNumThreads(cores // count)
        with threadpool_limits(1, "blas"):
            yield pool, count
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(cores)
        cv2.setNumThreads(opencv_threads)


def map_in_threads(
    function: Callable[..., T], arguments: Iterable[tuple[Any, ...]], max_threads: int
) -> Iterator[T]:
    """Yield the results in order. Arguments are taken only just ahead, as volumes are large."""
    waiting: deque[Future[T]] = deque()
    with thread_pool(max_threads) as (pool, count):
        for item in arguments:
            waiting.append(pool.submit(function, *item))
            if len(waiting) > count:
                yield waiting.popleft().result()
        for future in waiting:
            yield future.result()


def release_memory() -> None:
    """Give the system what ended threads have freed, which glibc would keep for new threads."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@contextmanager
def hide_main_script() -> Iterator[None]:
    """Keep spawned processes from running the user's script again, if it has no main guard."""
    script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script
