"""Files that are damaged or cut short, whichever library finds it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cender.core.errors import CenderError, one_line


class Damage(CenderError):
    def __init__(self, path: Path, cause: str, fix: str = "copy or export it again") -> None:
        super().__init__(path, cause, fix)  # all of them, so that it can come back from a worker

    def __str__(self) -> str:
        return "{} is damaged or cut short ({}); {}.".format(*self.args)


@contextmanager
def damage_reported(path: Path) -> Iterator[None]:
    try:
        yield
    except (CenderError, MemoryError):
        raise
    except FileNotFoundError as error:
        raise CenderError(f"{error.filename or path} is missing; copy it there again.") from None
    except PermissionError:
        raise CenderError(f"{path} may not be read; check its permissions.") from None
    except Exception as error:  # parsers and codecs raise many kinds
        raise Damage(path, one_line(error)) from None
