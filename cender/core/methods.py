"""What detectors and trackers, the two groups of methods, share: settings, lookup and weights.

A method is a package with a `settings` module, and a file of defaults in conf/detector or
conf/tracker. Settings are apart from the code, so that they can be checked without PyTorch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pkgutil import iter_modules
from typing import Any, ClassVar, Protocol, TypeVar, get_args

import yaml
from pydantic import ConfigDict, NonNegativeInt, PositiveFloat

from cender.core.errors import CenderError
from cender.core.paths import CONF
from cender.core.settings import Fraction, Settings
from cender.core.targets import TARGET

METHOD_PACKAGES = {"detector": "cender.detection", "tracker": "cender.tracking"}
CUSTOM = "custom"  # the method of either group that `_target_` selects
DETECTOR, RECOGNIZER, ANIMAL = "detector", "recognizer", "animal"  # the parts of a model

T = TypeVar("T")
S = TypeVar("S", bound="MethodSettings")


class MethodSettings(Settings):
    """The base of a method's settings. A subclass narrows `name` to one `Literal`."""

    name: str

    implementation: ClassVar[str]  # the detector's or tracker's class, as "module:Class"
    design: ClassVar[type[Settings] | None] = None  # the settings that training fixes, if it trains
    shipped: ClassVar[str | None] = None  # its folder in checkpoints/; None is the preset's
    implied_by: ClassVar[tuple[str, ...]] = ()  # keys that select it, if the default lacks them

    def check(self) -> None:
        """Raise a `CenderError` if the user's settings contradict each other."""


class TrackerSettings(MethodSettings):
    """The settings that all trackers share."""

    anchors: bool
    min_confidence: Fraction
    fill: bool
    suggestions: NonNegativeInt

    @property
    def uses_head_axes(self) -> bool:
        return False

    @property
    def axes_setting(self) -> str:
        """The setting that decides `uses_head_axes`, as the user would type it."""
        return f"tracker={self.name}"

    def choose_ids_from(self, model_has_ids: bool) -> str:
        """Whether the ids will be those of the "model", or be learned from the "recording"."""
        return "recording"


class CustomSettings(MethodSettings):
    """A method outside the package. The keys that are no fields are its class and arguments."""

    model_config = ConfigDict(extra="allow")

    @property
    def target(self) -> dict[str, Any]:
        return dict(self.model_extra or {})

    def check(self) -> None:
        if not isinstance(self.target.get(TARGET), str):
            raise CenderError(
                f"A custom method needs {TARGET}, the name of its class, such as mine.MyClass."
            )


class MergeSettings(Settings):
    """How the boxes of successive slices become neurons."""

    min_iou: Fraction
    split: bool
    depth_agreement: PositiveFloat | None
    min_depth: PositiveFloat | None
    max_depth: PositiveFloat | None


@cache
def find_methods(group: str) -> dict[str, type[MethodSettings]]:
    """The settings class of each "detector" or "tracker", by its name, the default first."""
    package = import_module(METHOD_PACKAGES[group])
    modules = [
        f"{package.__name__}.{child.name}.settings"
        for child in iter_modules(package.__path__)
        if child.ispkg
    ]
    methods = {
        name: value
        for module in filter(find_spec, modules)
        for value in vars(import_module(module)).values()
        if isinstance(value, type) and issubclass(value, MethodSettings)
        if value.__module__ == module
        for name in get_args(value.model_fields["name"].annotation)
    }
    return {default_method(group): methods[default_method(group)]} | methods


@cache
def default_method(group: str) -> str:
    defaults = yaml.safe_load((CONF / "config.yaml").read_text("utf-8"))["defaults"]
    return next(entry[group] for entry in defaults if isinstance(entry, dict) and group in entry)


@dataclass(frozen=True)
class Weights:
    """One trained part of a model, ready to be saved."""

    entry: dict[str, Any]  # its section of model.yaml
    tensors: dict[str, Any]


class StoredModel(Protocol):
    """A model folder as a method sees it. Each call raises a `CenderError` if it is damaged."""

    @property
    def is_shipped(self) -> bool: ...

    def __contains__(self, part: str) -> bool: ...

    def entry(self, part: str, key: str) -> Any:
        """A value from the part's section of model.yaml."""

    def restore_design(self, part: str, settings: S, **changes: Any) -> S:
        """The settings, with the values that the part was trained with and then any `changes`.

        A network of the user's own must be named by the `settings` too.
        """

    def load(self, part: str, build: Callable[[Any], T]) -> T:
        """What `build` makes of the part's tensors."""
