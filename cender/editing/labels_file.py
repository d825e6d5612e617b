"""The labels file, which is written atomically and can be shared between windows."""

import logging
import secrets
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from filelock import Timeout

from cender.core.edits import Edits, get_track_edits
from cender.core.errors import CenderError, one_line
from cender.core.locks import advise_on_timeout, make_lock
from cender.core.paths import atomic_write
from cender.io.edits import HEADINGS, format_edits, has_edits, read_edits
from cender.io.tables import open_table

LOCK_TIMEOUT = 3.0  # seconds
BACKUP_INFIX = ".unsaved-"

log = logging.getLogger(__name__)


def _merge_edits(mine: Edits, theirs: Edits, common: Edits, path: Path) -> Edits:
    tracks_differ = get_track_edits(mine) != get_track_edits(theirs)
    if tracks_differ and common not in (mine, theirs):  # an id may then mean two things
        raise CenderError(
            f"Another window or program has changed {path.name}, and one of you has edited whole "
            "tracks; undo your last edits to take theirs, or save under another name."
        )
    merged = {}
    for t in sorted({*mine, *theirs}):
        ours, other, before = mine.get(t), theirs.get(t), common.get(t)
        if before not in (ours, other) and ours != other:
            raise CenderError(
                f"Another window or program has changed volume {t} in {path.name}; undo your "
                "edits of that volume to take theirs, or save under another name."
            )
        if volume := other if ours == before else ours:
            merged[t] = volume
    return merged


class LabelsFile:
    def __init__(self, path: Path) -> None:
        self.path = path.resolve()  # a link must go on pointing at the labels
        misnamed = not self.path.exists() and path.suffix.lower() != ".csv"
        if misnamed or self.path.is_dir() or not self.path.parent.is_dir():
            raise CenderError(
                f"labels={path} must name a CSV file, such as labels.csv, in a folder that exists."
            )
        self._content, self.other_columns = self._read_bytes(), list[str]()
        self.saved = self._read() if self._content is not None else {}
        self.backup: Path | None = None  # of edits that could not be saved
        unique = f"{time.strftime('%Y%m%d-%H%M')}-{secrets.token_hex(2)}"
        self._backup_name = f"{self.path.stem}{BACKUP_INFIX}{unique}.csv"

    def _read_bytes(self) -> bytes | None:
        return self.path.read_bytes() if self.path.exists() else None

    def _read(self) -> Edits:
        if not has_edits(sheet := open_table(self.path)):
            raise CenderError(
                f"{self.path} was not written by `cender view`, and must stay as it is; give it "
                "as neurons= to start from it, and another name as labels=."
            )
        self.other_columns = [name for name in sheet.cells if name.lower() not in HEADINGS]
        return read_edits(sheet)

    def _list_backup_folders(self) -> list[Path]:
        return [self.path.parent, Path.home(), Path(tempfile.gettempdir())]

    def find_backups(self) -> list[Path]:
        """Find the files of edits that an earlier window could not save."""
        backups, prefix = [], self.path.stem + BACKUP_INFIX
        for folder in dict.fromkeys(self._list_backup_folders()):
            with suppress(OSError):
                backups += [file for file in folder.iterdir() if file.name.startswith(prefix)]
        return sorted(backups)

    def save(self, edits: Edits) -> Edits:
        """Save the edits, and return what the file now holds, including other windows' volumes."""
        lock = make_lock(self.path.with_name(f".{self.path.name}.lock"), LOCK_TIMEOUT)
        try:
            with lock:
                if self._read_bytes() not in (self._content, None):
                    edits = _merge_edits(edits, self._read(), self.saved, self.path)
                content = format_edits(edits).encode()
                with atomic_write(self.path) as draft:
                    draft.write_bytes(content)
        except OSError as error:
            raise CenderError(
                f"{self.path} cannot be written ({error.strerror or one_line(error)}); close any "
                "program that has it open, free some room, or save under another name."
                + (advise_on_timeout(lock) if isinstance(error, Timeout) else "")
            ) from None
        self._content, self.saved = content, dict(edits)
        self.remove_backup()
        return edits

    def write_backup(self, edits: Edits) -> None:
        """Write unsaved edits to the first folder with room, and note the file in `backup`."""
        content, earlier, self.backup = format_edits(edits).encode(), self.backup, None
        for path in (folder / self._backup_name for folder in self._list_backup_folders()):
            with suppress(OSError):
                with atomic_write(path) as draft:
                    draft.write_bytes(content)
                self.backup = path
                break
        if self.backup and self.backup != earlier:
            log.warning("%s could not be saved; your edits are in %s.", self.path, self.backup)

    def remove_backup(self) -> None:
        for folder in self._list_backup_folders() if self.backup else ():
            with suppress(OSError):
                (folder / self._backup_name).unlink()
        self.backup = None
