"""Reading what `config=` and `experiment=` name: a YAML file, or the record in a folder."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import yaml
from omegaconf import MISSING, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from cender.config import compose_settings, flatten_settings
from cender.core.errors import CenderError, one_line
from cender.core.paths import CONF
from cender.core.targets import TARGET
from cender.io.manifests import FORMAT_VERSIONS, read_manifest
from cender.io.text import read_text
from cender.verbs._catalogue import NAME_KEYS, PATH_KEYS, TEXT_KEYS, VERBS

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


def _recorded_paths(record: dict[str, Any], file: Path) -> Iterator[tuple[str, Any]]:
    """They are recorded as they were typed, in a folder that is probably above the record's."""
    names = list(record.get("inputs", {}).items())
    models = (part.get("from", "shipped (") for part in record.get("model", {}).values())
    names += [("model", name) for name in models if not name.startswith("shipped (")]
    places = [*file.resolve().parents[1:]]
    for key, name in names:
        if name in ("a table", "an array"):
            yield key, Unresolved(MISSING)
        else:
            found = (p / name for p in (Path(), *places) if (p / name).exists())
            yield key, str(next(found, name))


def _read_record(file: Path, verb: str) -> Arguments:
    """Return the settings that a folder records and, for the same verb, its inputs and model."""
    manifest = read_manifest(file)
    record = manifest.get("added", {}).get(verb, manifest)
    if not isinstance(record.get("config"), dict):
        raise CenderError(f"{file} records no settings; give a folder that a verb wrote.")
    recorded = dict(flatten_settings(record["config"]))
    if record.get("command") == verb:
        recorded |= {
            key: path for key, path in _recorded_paths(record, file) if key in VERBS[verb].paths
        }
    return recorded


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


def read_layers(file: Path, verb: str, including: tuple[Path, ...] = ()) -> Iterator[Arguments]:
    """Yield the settings of a file and of those in its `defaults` list, the weakest first."""
    if file.is_dir():
        file = next((file / name for name in FORMAT_VERSIONS if (file / name).is_file()), file)
    if not file.is_file():
        raise CenderError(f"{file} is no config; give a YAML file, or a folder that a verb wrote.")
    if file.resolve() in including:
        raise CenderError(f"{file} includes itself; mend the `defaults` lists.")
    if file.name in FORMAT_VERSIONS and "format_version:" in read_text(file):
        yield _read_record(file, verb)
        return
    settings = _parse_yaml(file)
    if TARGET in str(settings):
        import_from(file.parent)
    entries = settings.pop("defaults", None) or []
    entries = entries if isinstance(entries, list) else [entries]
    for entry in entries + ["_self_"] * ("_self_" not in entries):
        if entry == "_self_":
            yield settings
        elif isinstance(entry, dict):  # such as `override /tracker: cpd`
            yield {group.split()[-1].lstrip("/"): choice for group, choice in entry.items()}
        elif entry not in ("config", "/config"):  # ours is always underneath
            other = file.with_name(f"{str(entry).removesuffix('.yaml')}.yaml")
            yield from read_layers(other, verb, (*including, file.resolve()))


def import_from(folder: Path) -> None:
    """Let targets be modules in this folder. It comes last, so that it hides no library."""
    if str(folder.resolve()) not in sys.path:
        sys.path.append(str(folder.resolve()))
