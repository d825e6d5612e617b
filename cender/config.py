"""All settings: composed by Hydra from conf/, overridden by the user, then checked."""

import difflib
import json
import logging
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from copy import deepcopy
from functools import cache, reduce
from operator import or_
from typing import Annotated, Any, Literal, Self

import numpy as np
import yaml
from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from omegaconf import OmegaConf
from pydantic import (
    Field,
    GetPydanticSchema,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationError,
    model_validator,
)

from cender.core.errors import CenderError
from cender.core.methods import (
    CUSTOM,
    METHOD_PACKAGES,
    MergeSettings,
    MethodSettings,
    TrackerSettings,
    find_methods,
)
from cender.core.paths import CONF
from cender.core.settings import Settings
from cender.core.targets import OWN_PARTS, TARGET, UNRECORDED_IF_EMPTY, OptionalTarget, Targets
from cender.head.settings import HeadSettings
from cender.io.settings import ExportSettings, ReadingSettings, TableSettings
from cender.naming.settings import MatcherSettings, NamingSettings
from cender.posture.settings import CentrelineSettings, EthogramSettings, UnbendSettings
from cender.simulation.settings import SimulationSettings
from cender.traces.settings import CorrelationSettings, TraceSettings

GROUPS = ("preset", "detector", "tracker")
# These hold any keys: the arguments of Lightning's classes, or of the user's own.
OPEN_SECTIONS = (
    *("trainer", "callbacks", "logger", *OWN_PARTS),
    *(f"{group}.{part}" for group in METHOD_PACKAGES for part in OWN_PARTS),
)
FOR_TRAINING = ("training", "loss", "optimizer")  # of a method's settings; a model lacks them
BLOB_KEYS = {"head.dilation", "head.erosion", "head.compress", "head.join"}  # of head.method=blob

log = logging.getLogger(__name__)


def _any_method(group: str) -> GetPydanticSchema:
    """Return a schema that checks a section as the settings of the method that it names."""
    union: Any = reduce(or_, find_methods(group).values())
    return GetPydanticSchema(lambda _, build: build(Annotated[union, Field(discriminator="name")]))


class Channels(Settings):
    reference: NonNegativeInt
    activity: NonNegativeInt | None
    denominator: Annotated[NonNegativeInt | None, Field(exclude_if=lambda value: value is None)] = (
        None
    )
    others: Annotated[tuple[NonNegativeInt, ...], UNRECORDED_IF_EMPTY] = ()


class TrainingSettings(Settings):
    volumes: PositiveInt | None
    validation: Annotated[float, Field(ge=0, lt=1)]
    detector: bool
    recognizer: bool


class DdpSettings(Settings):
    processes: PositiveInt


class WandbSettings(Settings):
    mode: Literal["disabled", "offline", "online"]
    project: str
    group: str | None


class EvaluationSettings(Settings):
    radius: PositiveFloat
    rename: Literal["auto"] | bool


class LiveSettings(Settings):
    learn_from: Annotated[int, Field(ge=5, le=200)]
    timeout: PositiveFloat


class ClusterSettings(Settings):
    workers: PositiveInt | None
    address: str | None

    @model_validator(mode="after")
    def _require_one_cluster(self) -> Self:
        if self.workers and self.address:
            raise ValueError("give cluster.workers or cluster.address, not both")
        return self


class Config(ExportSettings):
    preset: str
    voxel_size: tuple[PositiveFloat, PositiveFloat, PositiveFloat] | None
    axes: str | None
    rate: PositiveFloat | None
    channels: Channels
    reading: ReadingSettings
    table: TableSettings
    device: str
    seed: Annotated[int, Field(ge=0, lt=2**63)]
    batch_size: PositiveInt
    chunk_size: PositiveInt
    cluster: ClusterSettings
    ddp: DdpSettings
    overwrite: bool
    progress: bool
    volumes: PositiveInt
    parts: str | tuple[str, ...] | None
    quick: bool
    seeds: Annotated[tuple[NonNegativeInt, ...], Field(min_length=1)] | None
    head: HeadSettings
    detector: Annotated[MethodSettings, _any_method("detector")]
    merge: MergeSettings
    tracker: Annotated[TrackerSettings, _any_method("tracker")]
    follow: bool | Literal["auto"]
    detect_every: PositiveInt | Literal["auto"]
    traces: TraceSettings
    live: LiveSettings
    mirrored: bool | None
    nose: tuple[float, float] | None
    naming: NamingSettings
    matcher: MatcherSettings
    centreline: CentrelineSettings
    unbend: UnbendSettings
    ethogram: EthogramSettings
    correlation: CorrelationSettings
    training: TrainingSettings
    trainer: Annotated[dict[str, Any] | None, UNRECORDED_IF_EMPTY]
    callbacks: Targets
    logger: Targets
    network: OptionalTarget
    loss: OptionalTarget
    optimizer: OptionalTarget
    wandb: WandbSettings
    evaluation: EvaluationSettings
    simulation: SimulationSettings


def flatten_settings(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield nested settings with dotted keys."""
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from flatten_settings(value, f"{prefix}{key}.")
        else:
            yield (
                f"{prefix}{key}",
                value.tolist() if isinstance(value, np.ndarray | np.generic) else value,
            )


def escape_interpolation(text: str) -> str:
    """Return the text in the form that OmegaConf reads back unchanged."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def _compose(choices: Mapping[str, Any]) -> Any:
    for group, choice in choices.items():
        options = sorted(path.stem for path in (CONF / group).glob("*.yaml"))
        if choice not in options:
            raise CenderError(f"{group}={choice} is unknown; use {' or '.join(options)}.")
    overrides = [f"{group}={choice}" for group, choice in choices.items() if group != "tracker"]
    tree = deepcopy(_compose_with_hydra(*overrides))
    if "tracker" in choices:  # a preset's tracker settings are for its own tracker alone
        tree["tracker"] = _read_defaults("tracker", choices["tracker"])
    return tree


@cache  # composing takes longer than many a verb's work
def _compose_with_hydra(*choices: str) -> Any:
    # Hydra has one global state, which a sweep or the user's own program may be using.
    outer = GlobalHydra.instance().hydra
    GlobalHydra.instance().hydra = None
    try:
        with initialize_config_dir(str(CONF), version_base="1.3"):
            return OmegaConf.to_container(compose("config", list(choices)))
    finally:
        GlobalHydra.instance().hydra = outer


def _read_defaults(group: str, name: str) -> dict[str, Any]:
    return yaml.safe_load((CONF / group / f"{name}.yaml").read_text("utf-8"))


def _method_keys(group: str, name: str) -> set[str]:
    return {key for key, _ in flatten_settings(_read_defaults(group, name), f"{group}.")}


def _implied_method(group: str, default: str, keys: Iterable[str]) -> str | None:
    """Return the method that one of the keys selects by itself, in place of the default."""
    for name, method in find_methods(group).items():
        for key in keys:
            if name == default or not key.startswith(method.implied_by):
                continue
            applies = not key.startswith(f"{group}.") or key in _method_keys(group, name)
            if applies and key not in _method_keys(group, default):
                log.warning("%s selects %s=%s, since no %s= is given.", key, group, name, group)
                return name
    return None


def _pop_choices(overrides: dict[str, Any], models: Mapping[str, str]) -> dict[str, Any]:
    """Take the choice of each group out of `overrides`. The user's beats the model's."""
    for group in METHOD_PACKAGES:
        if f"{group}.name" in overrides:
            name = overrides.pop(f"{group}.name")
            if overrides.setdefault(group, name) != name:
                raise CenderError(f"{group}={overrides[group]} and {group}.name={name} differ.")
    choices = {**models, **{group: overrides.pop(group) for group in GROUPS if group in overrides}}
    preset = _compose({"preset": choices["preset"]} if "preset" in choices else {})
    for group in METHOD_PACKAGES:
        default = preset[group]["name"]
        if choices.get(group) == default:
            del choices[group]  # so that the preset's own form of the method is used
        elif group not in choices and (implied := _implied_method(group, default, overrides)):
            choices[group] = implied
    return choices


def _unknown_setting_error(key: str, tree: Mapping[str, Any]) -> CenderError:
    group, keys = key.split(".")[0], [key for key, _ in flatten_settings(tree)]
    for other in find_methods(group) if group in METHOD_PACKAGES else ():
        if key in _method_keys(group, other):
            chosen = tree[group]["name"]
            return CenderError(f"{key} is a setting of {group}={other}, not of {chosen}.")
    similar = [k for k in keys if k.startswith(f"{key}.") or k.endswith(f".{key}")]
    similar = similar or difflib.get_close_matches(key, keys, 1)
    hint = f"did you mean {similar[0]}?" if similar else "see --help."
    return CenderError(f"There is no setting {key}; {hint}")


def _find_open_section(key: str, tree: Mapping[str, Any], keys: Collection[str]) -> str | None:
    """Return the section that takes this key although conf/ does not have it."""
    group = key.split(".")[0]
    if group in METHOD_PACKAGES and tree[group]["name"] == CUSTOM:
        return group
    return next((s for s in OPEN_SECTIONS if s in keys and key.startswith(f"{s}.")), None)


def assign_setting(tree: dict[str, Any], key: str, value: Any) -> None:
    *sections, leaf = key.split(".")
    for section in sections:
        if not isinstance(tree.get(section), dict):
            tree[section] = {}
        tree = tree[section]
    tree[leaf] = value


def compose_settings(
    settings: Mapping[str, Any], models: Mapping[str, str] | None = None
) -> dict[str, Any]:
    """Return the nested defaults with `settings` laid over them. No value is checked yet."""
    overrides = dict(flatten_settings(settings))
    if BLOB_KEYS & set(overrides):
        overrides.setdefault("head.method", "blob")
    tree = _compose(_pop_choices(overrides, models or {}))
    keys = {key for key, _ in flatten_settings(tree)}
    for key in overrides:
        if key not in keys and not _find_open_section(key, tree, keys):
            raise _unknown_setting_error(key, tree)
    for key, value in overrides.items():
        assign_setting(tree, key, value)
    return tree


def _require_plain(overrides: Mapping[str, Any]) -> None:
    """Refuse objects where any value may stand, since the results record every setting."""
    custom = [group for group in METHOD_PACKAGES if f"{group}.{TARGET}" in overrides]
    for key, value in overrides.items():
        if f"{key}.".startswith(tuple(f"{section}." for section in (*OPEN_SECTIONS, *custom))):
            try:
                json.dumps(value, default=os.fspath)
            except TypeError:
                raise CenderError(
                    f"{key} holds an object, which the results cannot record; name its class by "
                    f"{TARGET}, or give it to a module of cender.nn and a Trainer of your own."
                ) from None


def load_config(
    settings: Mapping[str, Any] | None = None, models: Mapping[str, str] | None = None
) -> Config:
    """Return the defaults with `settings`, nested or dotted, laid over them.

    `models` are the preset and detector that a model brings.
    """
    overrides = dict(flatten_settings(settings or {}))
    _require_plain(overrides)
    try:
        config = Config(**compose_settings(overrides, models))
    except ValidationError as error:
        raise CenderError(_describe_first_error(error, overrides)) from None
    config.detector.check()
    config.tracker.check()
    return config


def refuse_fixed_settings(
    group: str, given: Iterable[str], asked: MethodSettings, trained: MethodSettings
) -> None:
    """Refuse any of the `given` keys by which the `asked` design differs from the `trained` one."""
    assert trained.design
    fixed = set(trained.design.model_fields)
    wanted, stored = (
        dict(flatten_settings(settings.model_dump(include=fixed), f"{group}."))
        for settings in (asked, trained)
    )
    for key in given:
        if key in wanted and wanted[key] != stored.get(key):
            raise CenderError(f"{key} is fixed by training; give it to `cender train`.")


def _describe_first_error(error: ValidationError, overrides: Mapping[str, Any]) -> str:
    # Of a choice between a name and a target, the error of the form that was given.
    problem = next((e for e in error.errors()[:2] if TARGET in e["msg"]), error.errors()[0])
    # Pydantic puts the method's name between the section and the key.
    parts = problem["loc"]
    location = ".".join(map(str, (parts[0], *parts[2:]) if parts[0] in METHOD_PACKAGES else parts))
    location = location.partition(".function-")[0]
    given = (key for key in overrides if key not in GROUPS)
    key = next((key for key in given if f"{location}.".startswith(f"{key}.")), location)
    reason = problem["msg"].removeprefix("Value error, ")
    if problem["type"] in ("missing", "tuple_type", "too_long"):
        reason = "it takes a list of the length shown by --help, written like [0.3,0.3,1.5]"
    value = overrides.get(key, problem["input"])
    return f"{key}={value} is not valid: {reason[0].lower()}{reason[1:]}."
