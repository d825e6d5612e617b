"""Paths as users give them, the folders that ship with the package, and safe writing."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from cender.core.errors import CenderError

PathLike = str | os.PathLike[str]
_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries both folders inside the package; a checkout has them beside it.
_ROOT = _PACKAGE if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent
CONF = _ROOT / "conf"
CHECKPOINTS = _ROOT / "checkpoints"


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def as_path(source: Any) -> Path:
    if not is_path(source):
        raise CenderError(f"A path was expected, not a {type(source).__name__}.")
    return Path(source).expanduser()


def parse_recorded_path(name: str) -> list[Path]:
    """Return the path as it was typed and, if that may have been on Windows, with slashes."""
    return list(dict.fromkeys([Path(name), Path(name.replace("\\", "/"))]))


def flush_to_disk(path: Path) -> None:
    """A network disk may report only now that it is full."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a temporary file that replaces `path` once it is whole, or is removed on an error."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.draft")
    try:
        yield draft
        flush_to_disk(draft)
        with suppress(OSError):  # a lab may share the file through its permissions
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
