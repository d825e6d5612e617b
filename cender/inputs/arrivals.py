"""Reading the volumes of a recording as a microscope writes them, each once it is whole."""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from cender.config import Config
from cender.core.errors import CenderError, one_line
from cender.core.types import Array, Recording
from cender.inputs.recording import open_growing
from cender.io.recordings.listing import WILDCARD, list_members

# All in seconds.
POLL = 0.05
REOPEN = 1.0  # even if no change shows, since files in subfolders are not looked at
SETTLE = 2.0  # without a change, after which the newest volume counts as whole
PATIENCE = 10.0  # for an unreadable volume to become whole, while later ones exist
NEWEST_FILES = 64  # that are looked at for changes

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Arrival:
    recording: Recording  # as far as it is written
    t: int
    channels: list[Array] | None  # None if the volume cannot be read
    waiting: int  # later volumes that could be read already


def _describe_files(source: Path) -> tuple[int, ...]:
    """Return numbers that change whenever something is written; none if there is no file yet."""
    with suppress(OSError):  # a file may be renamed meanwhile
        names = list_members(source)
        stats = [Path(name).stat() for name in names[-NEWEST_FILES:]]
        return tuple(n for s in stats for n in (len(names), s.st_size, s.st_mtime_ns))
    return ()


@contextmanager
def _without_warnings() -> Iterator[None]:
    """Half-written files look damaged, and would be reported at every look."""
    with ExitStack() as stack:
        for logger in map(logging.getLogger, ("cender.io", "tifffile")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        yield


def _shorten(recording: Recording, volumes: int) -> Recording:
    def read_times() -> Array | None:
        return None if (times := recording.read_times()) is None else times[:volumes]

    return replace(
        recording,
        shape=(volumes, *recording.shape[1:]),
        files=tuple(filter(Path.exists, recording.files)),
        read_times=read_times,
        uncut=recording.uncut and _shorten(recording.uncut, volumes),
    )


class Arrivals:
    """Yields each volume in turn, until no file has changed for `live.timeout` seconds.

    A volume is whole if it can be read, and either the next has begun or the files have settled.
    That it can be read is not enough, since some programs fill a file of zeros plane by plane.
    The last state of the folder that made sense stays open, so that a stray file loses nothing.
    """

    def __init__(self, source: Path, config: Config) -> None:
        if not source.exists() and not WILDCARD.search(str(source)):
            raise CenderError(f"{source} does not exist; make that folder, or check the path.")
        self._source, self._config, self._next = source, config, 0
        self._held = ExitStack()
        self._recording: Recording | None = None
        self._error: Exception | None = None  # why the folder does not open as it now is
        self._files, self._changed, self._opened = tuple[int, ...](), time.monotonic(), 0.0
        self._stuck_since: float | None = None
        self._has_said_why = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def get_recording(self, volumes: int) -> Recording:
        """Return the first volumes, numbered as they arrived."""
        assert self._recording
        return _shorten(self._recording, volumes)

    def __iter__(self) -> Iterator[Arrival]:
        limit, timeout = self._config.reading.volumes, self._config.live.timeout
        while self._look():
            quiet, recording = time.monotonic() - self._changed, self._recording
            has_ended = quiet > timeout
            if recording and (has_ended or not self._error):
                # Only a second volume shows that the first has all its slices.
                is_settled = has_ended or (quiet > SETTLE and len(recording) > 1)
                whole = min(len(recording) - (not is_settled), limit or len(recording))
                yield from self._read(recording, whole, has_ended)
            if self._next == limit:
                return
            if has_ended:
                if self._error and not self._next:
                    raise self._error
                log.info("No file has changed for %g s (live.timeout), so watching ends.", timeout)
                return
            if self._error and self._files and self._wait() > SETTLE and not self._has_said_why:
                log.warning(
                    "Waiting, since the files cannot be read yet: %s", one_line(self._error)
                )
                self._has_said_why = True
            time.sleep(POLL)

    def _look(self) -> bool:
        """Open the folder anew if need be. Return False if its volumes have lost their numbers."""
        files, now = _describe_files(self._source), time.monotonic()  # not the files' own clock
        if files != self._files or not (files or self._recording):
            self._files, self._changed = files, now
        elif now - self._opened < REOPEN:
            return True
        self._opened = now
        with ExitStack() as stack:
            try:
                with _without_warnings():
                    recording = stack.enter_context(open_growing(self._source, self._config))
                if not self._keeps_numbers(recording):
                    return False
            except (CenderError, OSError) as error:
                self._error = error
                return True
            if self._recording and len(recording) > len(self._recording):
                self._changed = now
            self._held.close()
            self._held, self._recording, self._error = stack.pop_all(), recording, None
        return True

    def _keeps_numbers(self, recording: Recording) -> bool:
        """Whether the volumes so far are still counted alike. Another shape may be passing."""
        if not (self._next and (before := self._recording)):
            return True
        if before.files[:1] != recording.files[:1]:
            log.warning(
                "Watching ends, since the first file was %s and is now %s. Use `cender run` for "
                "the rest.",
                *(before.files[0].name, recording.files[0].name),
            )
            return False
        if len(recording) < self._next or recording.shape[1:] != before.shape[1:]:
            raise CenderError(f"Their shape was {before.shape}, and is now {recording.shape}.")
        return True

    def _wait(self) -> float:
        """Return for how many seconds no volume could be read."""
        self._stuck_since = self._stuck_since or time.monotonic()
        return time.monotonic() - self._stuck_since

    def _read(self, recording: Recording, whole: int, has_ended: bool) -> Iterator[Arrival]:
        for t in range(self._next, whole):
            try:
                with _without_warnings():
                    channels = [recording.read(t, c) for c in range(recording.channels)]
                self._stuck_since, self._has_said_why = None, False
            except (CenderError, OSError) as error:
                is_last = t + 1 == len(recording)
                if not has_ended and (is_last or self._wait() < PATIENCE):
                    return
                log.warning("Volume %d is left out. %s", t, one_line(error))
                if is_last:  # the microscope was stopped within it
                    return
                channels = None
            self._next = t + 1
            yield Arrival(recording, t, channels, whole - self._next)
