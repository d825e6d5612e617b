"""Paths as users give them."""

import os
from pathlib import Path
from typing import Any

from cender.core.errors import CenderError

PathLike = str | os.PathLike[str]


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def as_path(source: Any) -> Path:
    if not is_path(source):
        raise CenderError(f"A path was expected, not a {type(source).__name__}.")
    return Path(source).expanduser()
