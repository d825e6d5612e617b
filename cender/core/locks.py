"""File locks that also work on a network disk without `flock`."""

import errno
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock

NO_LOCK_ERRORS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP)
MIN_SOFT_TIMEOUT = 0.2  # seconds: the first try only clears a dead process's marker


def supports_locks(path: Path) -> bool:
    """Whether the disk of this file or folder has locks. True if that cannot be tried."""
    if sys.platform != "win32":
        import fcntl

        # NFS locks a folder without asking the server, so only a file tells.
        with (
            suppress(OSError),
            tempfile.TemporaryFile(dir=path) if path.is_dir() else path.open("rb") as probe,
        ):
            try:
                fcntl.flock(probe, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except OSError as error:
                return error.errno not in NO_LOCK_ERRORS
    return True


def make_lock(file: Path, timeout: float = 0) -> BaseFileLock:
    """Return a lock that is not yet held. A negative `timeout` waits for ever.

    On a disk without locks, the file's existence is the lock. That outlives a killed process,
    and only the machine that ran it can tell that it is dead.
    """
    if supports_locks(file.parent):
        return FileLock(file, timeout, thread_local=False)
    return SoftFileLock(file, timeout or MIN_SOFT_TIMEOUT, thread_local=False)


def advise_on_timeout(lock: BaseFileLock) -> str:
    """Return a sentence to add to the message that `lock` is held, if it may be left over."""
    if not isinstance(lock, SoftFileLock):
        return ""
    return f" This disk has no file locks, so if that program was killed, delete {lock.lock_file}."


def hdf5_locking(path: Path) -> bool | None:
    """Return `locking=` for reading with h5py. A file that is open twice needs the same in both."""
    return None if supports_locks(path) else False
