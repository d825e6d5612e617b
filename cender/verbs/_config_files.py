"""Reading the YAML files that `config=` and `experiment=` name."""

import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import yaml
from omegaconf import MISSING, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from cender.config import GROUPS, compose_settings, flatten_settings
from cender.core.errors import CenderError, one_line
from cender.core.paths import CONF
from cender.core.targets import TARGET
from cender.io.text import read_text
from cender.verbs._catalogue import NAME_KEYS, PATH_KEYS, TEXT_KEYS

Arguments = dict[str, Any]  # paths and settings, by dotted key
AS_TYPED = PATH_KEYS | TEXT_KEYS | NAME_KEYS
EXPERIMENTS = CONF / "experiment"


def find_experiment(name: Any) -> Path:
    files = {file.stem: file for file in sorted(EXPERIMENTS.glob("*.yaml"))}
    if str(name) not in files:
        raise CenderError(f"experiment={name} is unknown; use one of {', '.join(files)}.")
    return files[name]


@dataclass(frozen=True)
class Unresolved:
    """A value with `${...}` in it, or `???`. Typed paths and recorded values are never these."""

    value: Any


def mark_unresolved(value: Any) -> Any:
    text = str(value) if isinstance(value, str | list | tuple) else ""
    return Unresolved(value) if "${" in text or text == MISSING else value


def _parse_yaml(file: Path) -> Arguments:
    try:
        text = read_text(file)
        typed = yaml.load(text, yaml.BaseLoader) or {}  # every value as its text
        if not isinstance(typed, dict):
            raise CenderError(f"{file} needs lines of `key: value`, such as `seed: 3`.")
        content = cast(Any, OmegaConf.to_container(OmegaConf.create(text))) if typed else {}
    except (yaml.YAMLError, OmegaConfBaseException) as error:
        raise CenderError(f"{file} is not valid YAML ({one_line(error)}); mend it.") from None
    settings, texts = dict(flatten_settings(content)), dict(flatten_settings(typed))
    # YAML would take a folder named 2024_05_17 for a number.
    settings |= {key: texts[key] for key in AS_TYPED & {*texts} if settings[key] is not None}
    # A heading whose lines are all commented out reads as null.
    sections = {key.rpartition(".")[0] for key, _ in flatten_settings(compose_settings({}))}
    empty = {key for key in sections & {*settings} if settings[key] is None}
    return {key: mark_unresolved(value) for key, value in settings.items() if key not in empty}


def _read_default(entry: Any, file: Path, including: tuple[Path, ...]) -> Iterator[Arguments]:
    """An entry is a file, or a choice such as `override /tracker: cpd` or `callbacks: early`."""
    if entry in ("config", "/config"):  # ours is always underneath
        return
    for name, choice in entry.items() if isinstance(entry, dict) else [(str(entry), None)]:
        group = name.split()[-1].lstrip("/") if isinstance(entry, dict) else ""
        other = file.parent / group / f"{str(choice if group else name).removesuffix('.yaml')}.yaml"
        if group and (choice is None or (group in (*GROUPS, "experiment") and not other.is_file())):
            yield {group: choice}
            continue
        # As in Hydra, a file's keys go under the name of its folder, unless it says otherwise.
        folders = [part for part in Path(group or name).parts if part != ".."][
            : None if group else -1
        ]
        layers = list(read_layers(other, including))
        is_global = re.search(r"^#\s*@package\s+_global_", read_text(other), re.MULTILINE)
        prefix = "" if is_global else "".join(f"{folder}." for folder in folders)
        yield from ({prefix + key: value for key, value in layer.items()} for layer in layers)


def read_layers(file: Path, including: tuple[Path, ...] = ()) -> Iterator[Arguments]:
    """Yield the settings of a file and of those in its `defaults` list, the weakest first."""
    if not file.is_file():
        raise CenderError(
            f"{file} is no config; give a YAML file, or the folder of a model or of one "
            "recording's results."
        )
    if file.resolve() in including:
        raise CenderError(f"{file} includes itself; mend the `defaults` lists.")
    settings = _parse_yaml(file)
    if TARGET in str(settings):
        import_from(including[0].parent if including else file.parent)
    entries = settings.pop("defaults", None) or []
    entries = entries if isinstance(entries, list) else [entries]
    for entry in entries + ["_self_"] * ("_self_" not in entries):
        if entry == "_self_":
            yield settings
        else:
            yield from _read_default(entry, file, (*including, file.resolve()))


def import_from(folder: Path) -> None:
    """Let targets be modules in this folder. It comes last, so that it hides no library."""
    if str(folder.resolve()) not in sys.path:
        sys.path.append(str(folder.resolve()))
