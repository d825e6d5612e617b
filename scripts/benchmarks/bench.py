"""What the parts share."""

import os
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
