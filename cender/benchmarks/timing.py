"""Time and memory of functions and of whole commands."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

from cender.benchmarks.bench import UnavailableError
from cender.core.errors import CenderError


def stopwatch(work: Callable[..., Any], *inputs: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(*inputs, **options), time.perf_counter() - start


def timed(verb: Callable[..., Any], *inputs: Any, **settings: Any) -> tuple[Any, float]:
    return stopwatch(verb, *inputs, progress=False, **settings)


def command_cost(*words: str) -> tuple[float, float]:
    """The seconds and the peak memory, in GB, of a whole cender command."""
    if not hasattr(os, "wait4"):
        raise UnavailableError("peak memory is measured on Linux and macOS only")
    command, start = [sys.executable, "-m", "cender", *words, "progress=false"], time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        assert process.stderr is not None
        said = process.stderr.read().decode(errors="replace").strip()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise CenderError(f"cender {words[0]} failed: {said[-200:]}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return time.perf_counter() - start, peak
