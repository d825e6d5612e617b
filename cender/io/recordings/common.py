"""What the readers share: reporting damage, keeping files open, and choosing among images."""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

from cender.core.errors import CenderError, list_some, one_line

MAX_OPEN_FILES = 4
FORMAT_NAMES = "TIFF, ND2, CZI, LIF, Imaris, NRRD, HDF5, MATLAB, NWB or Zarr"
ADVICE = {
    **dict.fromkeys([".npy", ".npz"], "load it in Python, and pass the array to cender"),
    **dict.fromkeys([".raw", ".dat", ".bin"], "open it with Fiji's Import > Raw, and save a TIFF"),
    **dict.fromkeys([".xlef", ".xlif"], "save the project as a .lif in LAS X"),
    **dict.fromkeys([".avi", ".mp4", ".mov", ".png", ".jpg"], "give the camera's images as TIFF"),
    **dict.fromkeys([".zip", ".tar", ".7z"], "unpack it first"),
    **dict.fromkeys([".csv", ".tsv", ".xlsx", ".json", ".yaml"], "give the recording's images"),
}
Opened = TypeVar("Opened")
FileKey = tuple[Path, int, int, int]


class DamagedFile(CenderError):
    def __init__(self, path: Path, cause: str, fix: str = "copy or export it again") -> None:
        super().__init__(path, cause, fix)  # all of them, so that it can come back from a worker

    def __str__(self) -> str:
        return "{} is damaged or cut short ({}); {}.".format(*self.args)


def unread_format_error(path: Path) -> CenderError:
    advice = ADVICE.get(path.suffix.lower(), "export it as OME-TIFF with Bio-Formats, as in Fiji")
    return CenderError(f"{path} is no {FORMAT_NAMES}; {advice}.")


@contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (CenderError, MemoryError):
        raise
    except FileNotFoundError as error:
        raise CenderError(f"{error.filename or path} is missing; copy it there again.") from None
    except PermissionError:
        raise CenderError(f"{path} may not be read; check its permissions.") from None
    except Exception as error:  # parsers and codecs raise many kinds
        raise DamagedFile(path, one_line(error)) from None


def file_key(path: Path) -> FileKey:
    """Return a key for caching a file's index, since workers open it again for every chunk."""
    status = path.stat()
    return path.absolute(), status.st_size, status.st_mtime_ns, status.st_ctime_ns


class FilePool(Generic[Opened]):
    """Opens files when they are asked for, and keeps the last few open."""

    def __init__(self, opener: Callable[[Path], AbstractContextManager[Opened]]) -> None:
        self._opener = opener
        self._open: OrderedDict[Path, tuple[Opened, ExitStack]] = OrderedDict()

    def __getitem__(self, path: Path) -> Opened:
        if path not in self._open:
            stack = ExitStack()
            self._open[path] = stack.enter_context(self._opener(path)), stack
            if len(self._open) > MAX_OPEN_FILES:
                self._open.popitem(last=False)[1][1].close()
        self._open.move_to_end(path)
        return self._open[path][0]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        while self._open:
            self._open.popitem()[1][1].close()


def choose_image(path: Path, names: Sequence[str], dataset: str | None, kind: str) -> int:
    """Return the index of the image to read: the only one, or the one that the user names."""
    if dataset is None and len(names) == 1:
        return 0
    if dataset is not None and dataset.strip("/") in names:
        return names.index(dataset.strip("/"))
    if not names:
        raise CenderError(f"{path} holds no {kind}; give a file with the recording's images.")
    problem = f"holds {len(names)} {kind}" if dataset is None else f"has no {dataset!r}"
    raise CenderError(f"{path} {problem}; give reading.dataset= one of {list_some(names)}.")
