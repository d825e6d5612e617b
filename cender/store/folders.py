"""A folder that one process at a time writes, and that survives a kill at any moment."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import SoftFileLock, Timeout

from cender.core.errors import CenderError
from cender.core.locks import advise_on_timeout, make_lock
from cender.core.paths import flush_to_disk
from cender.io.manifests import FORMAT_VERSIONS

LOCK, SCRATCH, READY = ".lock", ".writing", ".ready"
DISK_FULL_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def _ensure_folder(path: Path) -> Iterator[None]:
    """Create the folder and its parents, and remove them again if they stay empty."""
    nearest = next(folder for folder in (path, *path.absolute().parents) if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise CenderError(f"{nearest} is not a folder that can be written; give another out=.")
    created = [folder for folder in (path, *path.parents) if not folder.exists()]
    try:
        path.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        for folder in created:
            with suppress(OSError):
                folder.rmdir()


@contextmanager
def _lock_folder(path: Path) -> Iterator[None]:
    """Lock the folder, and leave no lock file behind."""
    lock = make_lock(path / LOCK)
    try:
        lock.acquire()
    except Timeout:
        raise CenderError(
            f"Another cender is writing {path}; wait for it to end, or give another out=."
            + advise_on_timeout(lock)
        ) from None
    try:
        yield
    finally:
        if not isinstance(lock, SoftFileLock):  # which removes its own file
            with suppress(OSError):  # Windows cannot yet, and removes it on release
                (path / LOCK).unlink()
        lock.release()


@contextmanager
def claim_folder(path: Path) -> Iterator[None]:
    """Hold the folder against other processes, and tidy what a killed one left in it."""
    try:
        with _ensure_folder(path), _lock_folder(path):
            shutil.rmtree(path / SCRATCH, ignore_errors=True)
            _move_in(path)
            yield
    except OSError as error:
        if error.errno not in DISK_FULL_ERRORS:
            raise
        advice = f"There is no room to write {path}; free some, then repeat the command to resume."
        raise OSError(error.errno, advice) from None


@contextmanager
def write_together(path: Path) -> Iterator[Path]:
    """Yield a scratch folder, then move all of its files into `path`, which must be claimed."""
    scratch = path / SCRATCH
    scratch.mkdir(parents=True)
    try:
        yield scratch
        for written in scratch.iterdir():
            flush_to_disk(written)
        scratch.replace(path / READY)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    _move_in(path)


def _move_in(path: Path) -> None:
    """Move the finished files into `path`, the manifest last. This is safe to stop and repeat."""
    if not (path / READY).is_dir():
        return
    files = sorted((path / READY).iterdir(), key=lambda file: file.name in FORMAT_VERSIONS)
    if files:
        # Without its manifest, a half-replaced folder cannot pass for a whole one.
        (path / files[-1].name).unlink(missing_ok=True)
    for file in files:
        try:
            file.replace(path / file.name)
        except PermissionError:  # Windows refuses while Excel, say, has the old one open
            raise CenderError(
                f"{path / file.name} cannot be replaced; close any program that has it open, "
                "then repeat the command. The new results are kept until then."
            ) from None
    (path / READY).rmdir()
