"""The words of a sweep: those for Hydra, those that vary, and those that all jobs share."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import product
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, IntervalSweep, Override
from hydra.errors import HydraException

from cender.cli.arguments import parse_settings
from cender.config import flatten_settings
from cender.core.errors import CenderError, missing_extra_error, one_line
from cender.core.paths import CONF, as_path
from cender.io.text import read_text
from cender.verbs._catalogue import PATH_KEYS

SAMPLERS = "hydra/sweeper/samplers"
LAUNCHERS = ("joblib", "submitit")  # that the sweep extra installs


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
    """List all values as text, or an interval's ends and, between floats, a fraction inside."""
    if isinstance(interval := override.value(), IntervalSweep):
        ends: list[Any] = [interval.start, interval.end]
        inside = ends[0] + (ends[1] - ends[0]) / math.pi
        return ends if all(isinstance(end, int) for end in ends) else [*ends, inside]
    return list(override.sweep_string_iterator())


def parse_values(values: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Read the keys and values of one job as if they had been typed."""
    return parse_settings(f"{key}={value}" for key, value in values)


@dataclass(frozen=True)
class SearchSpace:
    hydra: dict[str, str]  # whole words, by key
    varied: dict[str, Override]
    fixed: dict[str, Any]

    def get_choice(self, group: str) -> str:
        return self.hydra.get(f"hydra/{group}", "").partition("=")[2]

    def get_text(self, key: str) -> str:
        """Return a varied key's values as they were typed."""
        return (self.varied[key].input_line or "").partition("=")[2]

    @property
    def uses_optuna(self) -> bool:
        return self.get_choice("sweeper") == "optuna"

    def get_hydra_words(self) -> dict[str, str]:
        """Return the words for Hydra, with the names that Optuna's settings have in conf/.

        If hydra-optuna-sweeper is installed, Hydra holds files of the usual names to its schemas.
        """
        words = dict(self.hydra)
        if self.uses_optuna:
            words["hydra/sweeper"] = "hydra/sweeper=study"
        if sampler := self.get_choice("sweeper/sampler"):
            words["hydra/sweeper/sampler"] = f"{SAMPLERS}@hydra.sweeper.sampler={sampler}"
        return words

    def sample_settings(self) -> Iterator[dict[str, Any]]:
        """Yield settings in which each value of each key occurs, so that all can be checked."""
        values = {key: _list_values(override) for key, override in self.varied.items()}
        for index in range(max(map(len, values.values()), default=1)):
            chosen = ((key, vs[min(index, len(vs) - 1)]) for key, vs in values.items())
            yield self.fixed | parse_values(chosen)

    def list_grid(self) -> list[dict[str, Any]]:
        """List each combination of the varied values. The last key changes fastest."""
        combinations = product(*map(_list_values, self.varied.values()))
        return [parse_values(zip(self.varied, values, strict=True)) for values in combinations]


def parse_search_space(words: list[str]) -> SearchSpace:
    """Sort the words of a sweep. The command line overrides a `sweep=` file."""
    named = [word.partition("=")[2] for word in words if _get_key(word) == "sweep"]
    from_files = [word for name in named for word in _read_sweep_file(name)]
    by_key = {_get_key(word): word for word in from_files + words}
    by_key.pop("sweep", None)
    hydra = {key: by_key.pop(key) for key in [*by_key] if key.startswith("hydra")}
    varied = {key: override for key, word in by_key.items() if (override := _parse_sweep(word))}
    fixed = parse_settings(word for key, word in by_key.items() if key not in varied)
    space = SearchSpace(hydra, varied, fixed)
    _check_sweeper(space)
    _check_extras(space)
    _check_values(space)
    return space


def _check_sweeper(space: SearchSpace) -> None:
    if space.get_choice("sweeper") not in ("", "basic", "optuna"):
        raise CenderError(f"{space.hydra['hydra/sweeper']} is unknown; use basic or optuna.")
    for key in space.hydra:
        if key.startswith(("hydra.sweeper.params", "hydra.sweeper.search_space")):
            raise CenderError(f"{key} is not used; give the values directly, as in tracker.k=4,8.")
    samplers = sorted(file.stem for file in (CONF / SAMPLERS).glob("*.yaml"))
    if (sampler := space.get_choice("sweeper/sampler")) and not space.uses_optuna:
        raise CenderError("hydra/sweeper/sampler is Optuna's; add hydra/sweeper=optuna.")
    if sampler and sampler not in samplers:
        raise CenderError(
            f"hydra/sweeper/sampler={sampler} is unknown; use {' or '.join(samplers)}."
        )


def _check_extras(space: SearchSpace) -> None:
    # An older Optuna, which another package may have installed, has no such module.
    if space.uses_optuna and not all(map(find_spec, ("optuna", "optuna.storages.journal"))):
        raise missing_extra_error("hydra/sweeper=optuna", "Optuna 5", "sweep")
    name = space.get_choice("launcher").split("_")[0]
    modules = "hydra_plugins", f"hydra_plugins.hydra_{name}_launcher"
    if name in LAUNCHERS and not all(map(find_spec, modules)):
        raise missing_extra_error(space.hydra["hydra/launcher"], f"hydra-{name}-launcher", "sweep")


def _check_values(space: SearchSpace) -> None:
    for key, override in space.varied.items():
        if isinstance(override.value(), Glob):
            raise CenderError(f"{override.input_line} cannot be expanded; list its values.")
        if override.is_interval_sweep() and not space.uses_optuna:
            raise CenderError(
                f"{key} is an interval; list its values, or add hydra/sweeper=optuna."
            )
        values, span = _list_values(override), override.value()
        if isinstance(span, IntervalSweep) and "log" in span.tags and values[0] <= 0:
            raise CenderError(f"{key} is on a log scale; start its interval above 0.")
        if not values or (isinstance(span, IntervalSweep) and values[0] > values[1]):
            raise CenderError(f"{override.input_line} has no values; give its lower end first.")
