"""Reading the volumes of a recording as a microscope writes them, each once it is whole."""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from cender.config import Config
from cender.core.errors import CenderError, one_line
from cender.core.types import Array, Recording
from cender.inputs.recording import open_growing
from cender.io.recordings.listing import WILDCARD, list_members

# All in seconds.
POLL = 0.05
SETTLE = 2.0  # without a change, after which the newest volume counts as whole
PATIENCE = 10.0  # for an unreadable volume to become whole, while later ones exist
NEWEST_FILES = 64  # that are looked at for changes

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Arrival:
    recording: Recording  # as far as it is written; open only until the next arrival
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


class Arrivals:
    """Yields each volume in turn, until no file has changed for `live.timeout` seconds.

    A volume is whole if it can be read, and either the next has begun or the files have settled.
    That it can be read is not enough, since some programs fill a file of zeros plane by plane.
    """

    def __init__(self, source: Path, config: Config) -> None:
        if not source.exists() and not WILDCARD.search(str(source)):
            raise CenderError(f"{source} does not exist; make that folder, or check the path.")
        self._source, self._config, self._next = source, config, 0
        self._files, self._changed = tuple[int, ...](), time.monotonic()
        self._stuck_since: float | None = None
        self._has_said_why = False

    def __iter__(self) -> Iterator[Arrival]:
        while self._next != self._config.reading.volumes:
            with ExitStack() as stack:
                opened = self._open(stack)
                quiet = self._measure_quiet()  # after opening, so that it covers what was opened
                has_ended = quiet > self._config.live.timeout
                if isinstance(opened, Recording):
                    # Only a second volume shows that the first has all its slices.
                    is_settled = has_ended or (quiet > SETTLE and len(opened) > 1)
                    yield from self._read(opened, len(opened) - (not is_settled), has_ended)
                elif has_ended:
                    raise opened
                elif self._files and self._wait() > SETTLE and not self._has_said_why:
                    log.warning("Waiting, since the files cannot be read yet: %s", one_line(opened))
                    self._has_said_why = True
            if has_ended:
                return
            time.sleep(POLL)

    def _open(self, stack: ExitStack) -> Recording | Exception:
        try:
            with _without_warnings():
                return stack.enter_context(open_growing(self._source, self._config))
        except (CenderError, OSError) as error:
            return error

    def _measure_quiet(self) -> float:
        """Return the seconds since a file last changed. The files' own clock may be another."""
        files, now = _describe_files(self._source), time.monotonic()
        if files != self._files or not files:
            self._files, self._changed = files, now
        return now - self._changed

    def _wait(self) -> float:
        """Return for how many seconds the next volume has been tried in vain."""
        self._stuck_since = self._stuck_since or time.monotonic()
        return time.monotonic() - self._stuck_since

    def _read(self, recording: Recording, whole: int, has_ended: bool) -> Iterator[Arrival]:
        for t in range(self._next, whole):
            try:
                with _without_warnings():
                    channels = [recording.read(t, c) for c in range(recording.channels)]
            except (CenderError, OSError) as error:
                if not has_ended and (t + 1 == len(recording) or self._wait() < PATIENCE):
                    return
                log.warning("Volume %d is left out. %s", t, one_line(error))
                channels = None
            self._next, self._stuck_since, self._has_said_why = t + 1, None, False
            yield Arrival(recording, t, channels, whole - self._next)
