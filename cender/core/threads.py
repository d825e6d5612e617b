"""One thread reads a recording while others each work on a volume."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import cv2
import torch
from threadpoolctl import threadpool_limits

T = TypeVar("T")


@contextmanager
def thread_pool(most: int) -> Iterator[tuple[ThreadPoolExecutor, int]]:
    """The cores, shared among at most so many threads. Volumes divide better than layers do."""
    cores, opencv_threads = torch.get_num_threads(), cv2.getNumThreads()
    count = min(most, cores)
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
    work: Callable[..., T], arguments: Iterable[tuple[Any, ...]], most: int
) -> Iterator[T]:
    """The work's results. Arguments are taken only just ahead of it, since volumes are large."""
    waiting: deque[Future[T]] = deque()
    with thread_pool(most) as (pool, count):
        for each in arguments:
            waiting.append(pool.submit(work, *each))
            if len(waiting) > count:
                yield waiting.popleft().result()
        for future in waiting:
            yield future.result()
