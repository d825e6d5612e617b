"""Libraries that only some users need, and what to install for each."""

from importlib import import_module
from typing import Any

from cender.core.errors import CenderError


def missing_extra(purpose: str, library: str, extra: str) -> CenderError:
    return CenderError(
        f"{purpose} needs {library}; in cender's folder, run "
        f"`scripts/install.sh {extra}` or `pip install '.[{extra}]'`."
    )


def import_extra(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise missing_extra(purpose, error.name or module, extra) from None
