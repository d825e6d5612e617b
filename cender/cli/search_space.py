"""The words of a sweep: those for Hydra, those that vary, and those that all jobs share."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import IntervalSweep, Override
from hydra.errors import HydraException

from cender.cli.arguments import parse_settings
from cender.config import flatten_settings
from cender.core.errors import CenderError, missing_extra_error, one_line
from cender.core.paths import CONF, as_path
from cender.io.text import read_text
from cender.verbs._catalogue import PATH_KEYS

PLUGINS = {"optuna": "optuna_sweeper", "joblib": "joblib_launcher", "submitit": "submitit_launcher"}


def _get_key(word: str) -> str:
    return word.partition("=")[0].lstrip("+")


def _format_value(value: Any) -> str:
    return f"[{','.join(map(_format_value, value))}]" if isinstance(value, list) else str(value)


def _read_sweep_file(name: str) -> list[str]:
    shipped = {file.stem: file for file in (CONF / "sweep").glob("*.yaml")}
    if not (file := shipped.get(name) or as_path(name)).is_file():
        raise CenderError(f"sweep={name} is no file; give a YAML file, or {' or '.join(shipped)}.")
    try:
        content = yaml.load(read_text(file), yaml.BaseLoader)  # every value stays as typed
    except yaml.YAMLError as error:
        raise CenderError(f"{file} is not valid YAML ({one_line(error)}); mend it.") from None
    if not content or not isinstance(content, Mapping):
        raise CenderError(f"{file} needs lines of `key: values`, such as `tracker.k: 4,8`.")
    settings = dict(flatten_settings(content))
    if paths := sorted(PATH_KEYS & {*settings}):
        raise CenderError(f"{file} has {paths[0]}; give paths on the command line.")
    return [f"{key}={_format_value(value)}" for key, value in settings.items()]


def _parse_sweep(word: str) -> Override | None:
    try:
        override = OverridesParser.create().parse_override(word)
    except HydraException:
        return None  # such as a name with accents; `parse_settings` decides
    return override if override.is_sweep_override() else None


def _list_values(override: Override) -> list[Any]:
    """List all values, or an interval's ends and, unless they are integers, a fraction inside."""
    if isinstance(interval := override.value(), IntervalSweep):
        ends: list[Any] = [interval.start, interval.end]
        inside = ends[0] + (ends[1] - ends[0]) / math.pi
        return ends if all(isinstance(end, int) for end in ends) else [*ends, inside]
    return list(override.sweep_iterator())


@dataclass(frozen=True)
class SearchSpace:
    hydra: dict[str, str]  # whole words, by key
    varied: dict[str, Override]
    fixed: dict[str, Any]

    def get_choice(self, group: str) -> str:
        return self.hydra.get(f"hydra/{group}", "").partition("=")[2]

    @property
    def uses_optuna(self) -> bool:
        return self.get_choice("sweeper") == "optuna"

    def sample_settings(self) -> Iterator[dict[str, Any]]:
        """Yield settings in which each value of each key occurs, so that all can be checked."""
        values = {key: _list_values(override) for key, override in self.varied.items()}
        for index in range(max(map(len, values.values()), default=1)):
            yield self.fixed | {key: vs[min(index, len(vs) - 1)] for key, vs in values.items()}


def parse_search_space(words: list[str]) -> SearchSpace:
    """Sort the words of a sweep. The command line overrides a `sweep=` file."""
    named = [word.partition("=")[2] for word in words if _get_key(word) == "sweep"]
    from_files = [word for name in named for word in _read_sweep_file(name)]
    by_key = {_get_key(word): word for word in from_files + words}
    by_key.pop("sweep", None)
    hydra = {key: by_key.pop(key) for key in [*by_key] if key.startswith("hydra")}
    varied = {key: override for key, word in by_key.items() if (override := _parse_sweep(word))}
    fixed = parse_settings(word for key, word in by_key.items() if key not in varied)
    _check_space(space := SearchSpace(hydra, varied, fixed))
    return space


def _check_space(space: SearchSpace) -> None:
    for role in ("sweeper", "launcher"):
        plugin = PLUGINS.get(space.get_choice(role).split("_")[0])
        if plugin and not all(map(find_spec, ("hydra_plugins", f"hydra_plugins.hydra_{plugin}"))):
            library = f"hydra-{plugin.replace('_', '-')}"
            raise missing_extra_error(space.hydra[f"hydra/{role}"], library, "sweep")
    for key, override in space.varied.items():
        if override.is_interval_sweep() and not space.uses_optuna:
            raise CenderError(
                f"{key} is an interval; list its values, or add hydra/sweeper=optuna."
            )
        values, span = _list_values(override), override.value()
        if isinstance(span, IntervalSweep) and "log" in span.tags and values[0] <= 0:
            raise CenderError(f"{key} is on a log scale; start its interval above 0.")
        if not values or (isinstance(span, IntervalSweep) and values[0] > values[1]):
            raise CenderError(f"{override.input_line} has no values; give its lower end first.")
