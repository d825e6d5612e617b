"""What the parts share."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Rows = Iterator[dict[str, Any]]


@dataclass(frozen=True)
class Bench:
    scratch: Path
    cache: Path  # finished trials, so that a stopped run goes on
    seeds: list[int]
    pictures: Path


def real_data(name: str) -> Path:
    path = Path(os.environ.get("CENDER_DATA", "data")) / name
    if not path.exists():
        raise SystemExit(f"{path} is missing; see data/README.md.")
    return path


def timed(verb: Callable[..., Any], *inputs: Any, **settings: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return verb(*inputs, progress=False, **settings), time.perf_counter() - start


def command_cost(*words: str) -> tuple[float, float]:
    """The seconds and the peak memory, in GB, of a whole cender command."""
    command, start = [sys.executable, "-m", "cender", *words, "progress=false"], time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        raise SystemExit(f"cender {words[0]} failed.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return time.perf_counter() - start, peak
