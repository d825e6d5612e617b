"""The errors that users are meant to read."""

from collections.abc import Iterable
from importlib import import_module
from typing import Any


class CenderError(Exception):
    """Bad input or settings. The message is one line that names the cause and the fix."""


class VolumeError(CenderError):
    """A fault of one volume, which need not stop the work on the others."""


class DivergenceError(CenderError):
    """A training whose loss is no longer finite, which need not stop a sweep."""


class SkippedVolumesError(CenderError):
    """The work is done but for some volumes."""

    def __init__(self, message: str, results: Any = None) -> None:
        super().__init__(message)
        self.results = results


def list_some(items: Iterable[object], most: int = 8) -> str:
    """List the first few items for a message, and count the rest."""
    names = list(map(str, items))
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def quote_setting(key: str, values: Iterable[object]) -> str:
    """Write a setting that is a list so that it can be pasted into any shell."""
    return f'"{key}={list(values)}"'.replace(" ", "")


def one_line(error: BaseException) -> str:
    """Another library's error, fit to quote inside one of ours."""
    return " ".join(str(error).split()) or type(error).__name__


def divergence_error(part: str) -> DivergenceError:
    return DivergenceError(f"The {part}'s training diverged; lower its learning rate.")


def missing_extra_error(purpose: str, library: str, extra: str) -> CenderError:
    return CenderError(
        f"{purpose} needs {library}; in cender's folder, run "
        f'`python scripts/install.py {extra}` or `pip install ".[{extra}]"`.'
    )


def import_extra(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise missing_extra_error(purpose, error.name or module, extra) from None
