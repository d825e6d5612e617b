"""Progress bars with one switch for all of them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

_shown = ContextVar("progress bars shown", default=True)


@contextmanager
def showing_progress(shown: bool) -> Iterator[None]:
    token = _shown.set(shown)
    try:
        yield
    finally:
        _shown.reset(token)


def is_progress_shown() -> bool:
    return _shown.get()


def progress(
    items: Iterable[Any] | None, task: str, unit: str = "volume", **options: Any
) -> "tqdm[Any]":
    hidden = not _shown.get() or options.get("total") == 0
    # The delay keeps quick steps, and errors found at once, free of bars.
    return tqdm(items, task, unit=unit, disable=hidden, delay=1, mininterval=1, **options)
