"""The user's own classes, which a config names by `_target_`, as in Hydra.

Only settings that the user gave may reach `instantiate`. In a folder or a checkpoint, a target is
a description: it says which class is needed, and nothing imports it.
"""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pkgutil import resolve_name
from typing import Annotated, Any

import hydra.utils
from pydantic import AfterValidator, Field

from cender.core.errors import CenderError, one_line

TARGET = "_target_"
OWN_PARTS = ("network", "loss", "optimizer")  # that a user may replace in a method that learns


def _require_target(spec: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(spec.get(TARGET), str):
        raise ValueError(f"it needs {TARGET}, the name of a class, such as mine.MyClass")
    return spec


Target = Annotated[dict[str, Any], AfterValidator(_require_target)]
"""A class's dotted name under `_target_`, and its arguments."""

# Settings that are left out of the record unless they are used.
UNRECORDED_IF_EMPTY = Field(exclude_if=lambda value: not value)
OptionalTarget = Annotated[Target | None, UNRECORDED_IF_EMPTY]


def list_targets(value: Any) -> list[dict[str, Any]]:
    """Return the targets of a setting that holds one, a list, or several by name."""
    if isinstance(value, Mapping):
        value = [value] if TARGET in value else list(value.values())
    specs = (
        [spec for spec in value if spec]
        if isinstance(value, list | tuple)
        else [value] * bool(value)
    )
    return [_require_target(spec if isinstance(spec, dict) else {}) for spec in specs]


def _require_targets(value: Any) -> Any:
    list_targets(value)
    return value


Targets = Annotated[Any, AfterValidator(_require_targets), UNRECORDED_IF_EMPTY]


def find_targets(value: Any) -> Iterator[str]:
    """Yield each class that nested or dotted settings name."""
    if isinstance(value, Mapping):
        yield from (str(name) for key, name in value.items() if str(key).endswith(TARGET))
        value = list(value.values())
    for item in value if isinstance(value, list | tuple) else ():
        yield from find_targets(item)


def names_code(value: Any) -> bool:
    """An interpolation counts too, since it can expand into a target."""
    return any(text in str(value) for text in (TARGET, "${"))


def describe_object(part: Any) -> dict[str, Any]:
    """Return a target, without arguments, for an object or a function that builds one."""
    part = part.func if isinstance(part, partial) else part
    named = part if hasattr(part, "__qualname__") else type(part)
    return {TARGET: f"{named.__module__}.{named.__qualname__}"}


def _first_cause(error: BaseException) -> str:
    while error.__cause__:
        error = error.__cause__
    return f"{type(error).__name__}: {one_line(error)}".rstrip(".")


def import_target(name: str) -> Any:
    try:
        return resolve_name(name)
    except (ImportError, AttributeError, SyntaxError, ValueError) as error:
        raise CenderError(
            f"{TARGET}={name} cannot be imported ({_first_cause(error)}); write it as "
            "module.Class, and keep the module beside the config, or in the current folder."
        ) from None


def instantiate(spec: Mapping[str, Any], **offered: Any) -> Any:
    """Build the object. It also gets each `offered` argument that it takes and `spec` lacks."""
    found, taken = import_target(spec[TARGET]), set[str]()
    with suppress(TypeError, ValueError):  # some built-in classes have no signature
        taken = (
            set() if "_args_" in spec else inspect.signature(found).parameters.keys() - spec.keys()
        )
    try:
        build = hydra.utils.instantiate(dict(spec), _partial_=True, _convert_="all")
        if spec.get("_partial_"):
            return build
        return build(**{key: offered[key] for key in offered.keys() & taken})
    except Exception as error:  # the user's code may raise anything
        raise CenderError(
            f"{spec[TARGET]} cannot be built ({_first_cause(error)}); check its arguments."
        ) from error


def instantiate_as(kind: type, spec: Mapping[str, Any], **offered: Any) -> Any:
    """Build the object, and refuse it unless it is of this `kind`."""
    built = instantiate(spec, **offered)
    # A protocol cannot be asked with isinstance.
    if kind not in type(built).__mro__:
        raise CenderError(f"{spec[TARGET]} is no {kind.__name__}; make it a subclass of that.")
    return built


def instantiate_within(value: Any) -> Any:
    """Return nested settings with an object in place of each target."""
    if isinstance(value, Mapping):
        if TARGET in value:
            return instantiate(value)
        return {key: instantiate_within(item) for key, item in value.items()}
    return list(map(instantiate_within, value)) if isinstance(value, list) else value
