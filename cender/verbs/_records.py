"""The record in a model or results folder, as the arguments that repeat its command."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cender.config import BLOB_KEYS, compose_settings, flatten_settings
from cender.core.errors import CenderError
from cender.core.methods import METHOD_PACKAGES, find_methods
from cender.core.paths import parse_recorded_path
from cender.io.manifests import FORMAT_VERSIONS, MODEL, read_manifest
from cender.io.text import read_text
from cender.store.atlas import ARRAYS, SHIPPED_ATLAS
from cender.store.digests import file_digest
from cender.verbs._catalogue import NAMING, VERBS
from cender.verbs._config_files import Arguments

# These replace files or send data elsewhere, which nobody expects of a repetition.
NOT_REPEATED = ("overwrite", "cluster.", "wandb.")
NO_PATH = ("a table", "an array")
EARLIER_SHIPPED_ATLASES = (
    "866ec8dbf25cb4c0c15d7bda6816c46b7e0d6d4948a5b901ba94bce04269c3c9",
    "fda0601e950f8b960e38ef941113cf38f14da2e84acc6577f91027d6e49ac94a",
)


def find_record(path: Path) -> Path | None:
    """Return the manifest that `path` is or holds, or None for any other config."""
    files = [path / name for name in FORMAT_VERSIONS] if path.is_dir() else [path]
    found = (file for file in files if file.name in FORMAT_VERSIONS and file.is_file())
    return next((file for file in found if "format_version:" in read_text(file)), None)


def _list_paths(entry: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for key, name in entry.get("inputs", {}).items():
        # These were gathered from the input, and from any in `paths`.
        if key != "names" and not (key == "behaviour" and name == "a table"):
            yield key, str(parse_recorded_path(name)[-1].parent) if key == "map" else name
    for part in entry.get("model", {}).values():
        if not (folder := part.get("from", "shipped (")).startswith("shipped ("):
            yield "model", folder
    yield from entry.get("paths", {}).items()


def _locate(key: str, name: str, file: Path) -> str:
    """A path is recorded as it was typed, in this folder or in one above the record's."""
    if name in NO_PATH:
        raise CenderError(f"{key}= was {name} in memory, which {file} does not hold; give it.")
    folders = Path(), *file.resolve().parents[1:]
    places = [folder / path for path in parse_recorded_path(name) for folder in folders]
    found = {place.resolve(): place for place in reversed(places) if place.exists()}
    if len(found) > 1:
        raise CenderError(
            f"{file} records {key}={name}, which may be {' or '.join(map(str, found))}; "
            f"give {key}=."
        )
    return str(next(iter(found.values()), name))


def _add_later_designs(settings: Arguments) -> None:
    """A setting that is newer than the record takes the value that keeps the older behaviour."""
    for group in METHOD_PACKAGES:
        method = find_methods(group).get(str(settings.get(f"{group}.name")))
        for key, field in method.design.model_fields.items() if method and method.design else ():
            if not field.is_required() and key != "network":
                settings.setdefault(f"{group}.{key}", field.default)


def _keep_changes(settings: Arguments) -> Arguments:
    """Return the settings that differ from the defaults of their preset."""
    preset = {"preset": settings.get("preset", "default")}
    usual = dict(flatten_settings(compose_settings(preset)))
    names = (f"{group}.name" for group in METHOD_PACKAGES)
    methods = {key: settings[key] for key in names if settings.get(key, usual[key]) != usual[key]}
    defaults = dict(flatten_settings(compose_settings(preset | methods)))
    changed = {key: value for key, value in settings.items() if value != defaults.get(key)}
    return changed | methods


def read_record(file: Path, verb: str, typed: Arguments) -> Arguments:
    """Return the recorded settings and, for the same verb, the paths that are not `typed`."""
    manifest = read_manifest(file)
    entries = [manifest, *manifest.get("added", {}).values()]
    same = [entry for entry in entries if str(entry.get("command")).split()[0] == verb]
    entry = same[-1] if same else manifest
    if not isinstance(entry.get("config"), dict):
        raise CenderError(f"{file} records no settings; give a folder that cender wrote.")
    settings = {
        k: v for k, v in flatten_settings(entry["config"]) if not k.startswith(NOT_REPEATED)
    }
    _add_later_designs(settings)
    if verb == "export" and same:  # each format has a record of its own
        settings["format"] = [name for entry in same for name in entry["config"]["format"]]
    # The record spells out every default, which would hide those that the typed choice brings.
    if any(typed.get(key) for key in ("preset", "experiment", "model")):
        settings = _keep_changes(settings)
    if BLOB_KEYS & typed.keys():
        settings.pop("head.method", None)
    if "traces.bleed_through" in typed:
        settings.pop("traces.control", None)
    paths = dict(_list_paths(entry)) if same else {}
    if (naming := manifest.get("added", {}).get("name", {})).get("part_of") == verb:
        paths |= {key: name for key, name in _list_paths(naming) if key in ("neuropal", "atlas")}
        settings |= flatten_settings({key: naming["config"][key] for key in NAMING})
    # Release 0.6.0 recorded only the digest of an atlas folder.
    digest = entry.get("atlas_sha256") if same and "atlas" not in paths | typed else None
    if digest and digest not in (*EARLIER_SHIPPED_ATLASES, file_digest(SHIPPED_ATLAS / ARRAYS)):
        raise CenderError(f"{file} was made with another atlas than the shipped one; give atlas=.")
    wanted = (paths.keys() & VERBS[verb].paths.keys()) - typed.keys()
    settings |= {key: _locate(key, paths[key], file) for key in sorted(wanted)}
    return settings | ({"model": str(file.parent)} if file.name == MODEL else {})
