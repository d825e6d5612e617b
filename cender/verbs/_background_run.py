"""The process that `editing.background` starts: `run`, with its arguments from standard input."""

import logging
import pickle
import signal
import sys

from cender.core.errors import CenderError, SkippedVolumesError, one_line
from cender.editing.background import WARNING_PREFIX
from cender.verbs.run import run


class _WarningFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return "\n" + WARNING_PREFIX * (record.levelno >= logging.WARNING) + record.getMessage()


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # to tidy up when stopped
    log, handler = logging.getLogger("cender"), logging.StreamHandler()
    handler.setFormatter(_WarningFormatter())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        run(**pickle.load(sys.stdin.buffer))
    except SkippedVolumesError as error:
        log.warning("%s", error)
    except (CenderError, OSError, KeyboardInterrupt) as error:
        sys.exit(f"\n{one_line(error)}")


if __name__ == "__main__":
    main()
