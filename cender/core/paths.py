"""Paths as users give them."""

import os
from pathlib import Path
from typing import Any

from cender.core.errors import CenderError

PathLike = str | os.PathLike[str]


def as_path(source: Any) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise CenderError(f"A path was expected, not a {type(source).__name__}.")
    return Path(source).expanduser()
