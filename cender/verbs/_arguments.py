"""A verb's arguments, laid over the user's config file and experiment, and interpolated."""

import inspect
import os
from collections.abc import Callable, Mapping
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

from hydra.core.utils import setup_globals
from omegaconf import MISSING, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from cender.config import (
    FOR_TRAINING,
    GROUPS,
    Config,
    assign_setting,
    compose_settings,
    escape_interpolation,
    flatten_settings,
)
from cender.core.errors import CenderError
from cender.core.methods import CUSTOM, METHOD_PACKAGES, find_methods
from cender.core.paths import as_path, is_path
from cender.core.targets import TARGET
from cender.verbs._catalogue import NAMING, VERBS, is_path_argument
from cender.verbs._config_files import (
    AS_TYPED,
    Arguments,
    Unresolved,
    find_experiment,
    import_from,
    mark_unresolved,
    read_layers,
)
from cender.verbs._records import find_record, read_record

Function = TypeVar("Function", bound=Callable[..., Any])


def _name_methods(layer: Arguments) -> Arguments:
    """A `_target_` selects the custom method by itself."""
    groups = [group for group in METHOD_PACKAGES if layer.get(f"{group}.{TARGET}")]
    return {f"{group}.name": CUSTOM for group in groups} | layer


def _chosen_method(layer: Arguments, group: str) -> Any:
    return layer.get(group) or layer.get(f"{group}.name")


def _lay_over(lower: Arguments, upper: Arguments) -> Arguments:
    """A value replaces the whole section of that name, and a method another method's settings."""
    upper, replaced = _name_methods(upper), set(upper) - set(GROUPS)
    for group in METHOD_PACKAGES:
        before, after = _chosen_method(lower, group), _chosen_method(upper, group)
        if before and after and before != after:
            replaced.add(group)
    prefixes = tuple(f"{key}." for key in replaced)
    return {k: v for k, v in lower.items() if not f"{k}.".startswith(prefixes)} | upper


def _escape(value: Any) -> Any:
    """Return the value for OmegaConf, which must take no other text for an interpolation."""
    if isinstance(value, Unresolved):
        return value.value
    if isinstance(value, list | tuple):
        return list(map(_escape, value))
    if not is_path(value):
        return value
    return escape_interpolation(os.fspath(value))


def _resolve(arguments: Arguments, keys: list[str], tree: dict[str, Any]) -> Arguments:
    """Resolve the values of these keys, which may refer to each other and to the `tree`."""
    for key in keys:
        assign_setting(tree, key, arguments[key].value)
    root = OmegaConf.create(tree, flags={"allow_objects": True})
    values = {key: OmegaConf.select(root, key, throw_on_missing=True) for key in keys}
    return arguments | {
        key: OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
        for key, value in values.items()
    }


def _interpolate(arguments: Arguments, wanted: list[str]) -> Arguments:
    """Resolve each `${...}` against all the settings, with their defaults, and the paths."""
    pending = [key for key, value in arguments.items() if isinstance(value, Unresolved)]
    if missing := [key for key in pending if key in wanted and arguments[key].value == MISSING]:
        raise CenderError(f"The config leaves {missing[0]} open; give {missing[0]}=.")
    if not pending:
        return arguments
    setup_globals()  # Hydra's resolvers, such as ${now:%Y}
    choices = [key for key in pending if key.removesuffix(".name") in GROUPS]
    try:
        arguments = _resolve(arguments, choices, {})  # first, since they decide on the defaults
        raw = {key: _escape(value) for key, value in arguments.items()}
        tree = compose_settings({key: raw[key] for key in raw if not is_path_argument(key)})
        tree |= {key: raw[key] for key in raw if is_path_argument(key) and is_path(raw[key])}
        keys = [key for key in wanted if isinstance(arguments[key], Unresolved)]
        return _resolve(arguments, keys, tree)
    except OmegaConfBaseException as error:
        reason = str(error).splitlines()[0]
        raise CenderError(f"An interpolation cannot be resolved: {reason}.") from None


def _applies(key: str, verb: str, arguments: Arguments) -> bool:
    """Whether the verb takes this key of a file, which may serve several verbs."""
    section, *inner = key.split(".")
    if is_path_argument(key):
        is_idle = (verb, key) == ("run", "atlas") and arguments.get("neuropal") is None
        return key in VERBS[verb].paths and not is_idle
    if section not in VERBS[verb].settings:
        return section not in Config.model_fields  # a misspelt one is refused later
    if (verb, section) == ("run", "table"):
        return any(arguments.get(table) is not None for table in ("neurons", "labels"))
    if verb == "run" and section in NAMING:
        return arguments.get("neuropal") is not None
    if verb == "train" or section not in METHOD_PACKAGES or not inner:
        return True
    # A model brings what training has fixed, except the code of its network.
    methods, name = find_methods(section), _chosen_method(arguments, section)
    designs = (field for m in methods.values() if m.design for field in m.design.model_fields)
    if name == CUSTOM or inner[0] not in {*designs, *FOR_TRAINING} - {"name"}:
        return True
    if (chosen := methods.get(str(name))) and not chosen.design:
        return inner[0] in chosen.model_fields
    return inner[0] == "network" and len(inner) > 1


def _gather_layers(verb: str, typed: Arguments) -> list[Arguments]:
    """Return the config's layers and the `typed` one, the weakest first."""
    layers = [typed]
    if (config := typed.pop("config", None)) is not None:
        record = find_record(as_path(config))
        layers[:0] = [read_record(record, verb, typed)] if record else read_layers(as_path(config))
    named = [
        (i, layer.pop("experiment")) for i, layer in enumerate(layers) if "experiment" in layer
    ]
    if named and named[-1][1] is not None:
        index, name = named[-1]
        layers[index:index] = read_layers(find_experiment(name))
    return layers


def expand_arguments(verb: str, given: Mapping[str, Any]) -> Arguments:
    """Return the verb's paths and dotted settings, without `config`, `experiment` or `${...}`."""
    typed = {key: value for key, value in given.items() if is_path_argument(key)}
    typed |= flatten_settings({key: value for key, value in given.items() if key not in typed})
    typed |= {key: mark_unresolved(typed[key]) for key in typed.keys() - AS_TYPED}
    layers = _gather_layers(verb, typed)
    arguments: Arguments = {}
    for layer in layers:
        arguments = _lay_over(arguments, layer)
    if TARGET in str([item for item in arguments.items() if not is_path_argument(item[0])]):
        import_from(Path.cwd())
    kept = [key for key in arguments if key in typed or _applies(key, verb, arguments)]
    arguments = _interpolate(arguments, kept)
    return {key: arguments[key] for key in kept}


def configurable(verb: Function) -> Function:
    """Let a verb take `config=`, `experiment=` and interpolation."""
    signature = inspect.signature(verb)
    *paths, _settings = signature.parameters.values()
    required = [path.name for path in paths if path.default is path.empty]

    @wraps(verb)
    def call(*args: Any, **kwargs: Any) -> Any:
        bind = signature.bind if kwargs.get("config") is None else signature.bind_partial
        given = bind(*args, **kwargs).arguments
        settings = given.pop("settings", {})
        arguments = expand_arguments(verb.__name__, given | settings)
        if missing := [name for name in required if name not in arguments]:
            raise CenderError(f"{verb.__name__} needs {missing[0]}=, which the config lacks too.")
        return verb(**arguments)

    return cast(Function, call)
