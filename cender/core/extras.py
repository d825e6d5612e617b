"""Libraries that only some users need, and what to install for each."""

from importlib import import_module
from typing import Any

from cender.core.errors import CenderError


def import_extra(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise CenderError(
            f"{purpose} needs {error.name or module}; in cender's folder, run "
            f"`scripts/install.sh {extra}` or `pip install '.[{extra}]'`."
        ) from None
