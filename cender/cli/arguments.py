"""Reads key=value words. Paths and names are taken as typed, and the rest as Hydra would."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from cender.core.errors import CenderError
from cender.verbs._catalogue import NAME_KEYS, PATH_KEYS, TEXT_KEYS, VERBS


def _unquote(text: str) -> str:
    """Strip the quotes that users of Hydra put around paths."""
    quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
    return text[1:-1] if quoted else text


def _is_list(text: str) -> bool:
    return text.startswith("[") and text.endswith("]") and not Path(text).exists()


def _split_list(text: str) -> list[str]:
    item = r"""\s*("[^"]*"|'[^']*'|[^,]+?)\s*(?:,|$)"""
    return list(map(_unquote, re.findall(item, text[1:-1]) if _is_list(text) else [text]))


def split_paths(verb: str, words: Iterable[str]) -> tuple[dict[str, Any], list[str]]:
    """Return the verb's paths by key, and the remaining words."""
    paths: dict[str, Any] = {}
    rest = []
    for word in words:
        key, equals, value = word.partition("=")
        if key.startswith("~") and not equals:  # Hydra's way to remove a setting
            rest.append(f"{key[1:]}=null")
            continue
        if not equals or key.startswith("-"):
            raise CenderError(
                f"{word!r} is not key=value, as in `cender {verb} {VERBS[verb].example}`; "
                "quote values that hold spaces."
            )
        if key not in PATH_KEYS:
            rest.append(word)
        elif key not in VERBS[verb].paths:
            raise CenderError(f"{verb} does not take {key}=; see `cender {verb} --help`.")
        elif not value:
            raise CenderError(f"{key}= is empty; give {VERBS[verb].paths[key]}.")
        elif (verb, key) == ("run", "input") and (key in paths or _is_list(value)):
            earlier = paths.get(key, [])
            paths[key] = ([earlier] if isinstance(earlier, str) else earlier) + _split_list(value)
        elif key in paths:
            raise CenderError(f"{key}= is given twice; {verb} takes one.")
        else:
            paths[key] = None if value == "null" else _unquote(value)
    return paths, rest


def parse_settings(words: Iterable[str]) -> dict[str, Any]:
    """Return the values by dotted key."""
    settings, parser = dict[str, Any](), OverridesParser.create()
    for word in words:
        key, _, text = word.partition("=")
        if key in TEXT_KEYS | NAME_KEYS and text != "null":
            listed = key in NAME_KEYS and text.startswith("[") and text.endswith("]")
            settings[key] = _split_list(text) if listed else _unquote(text)
            continue
        try:
            override = parser.parse_override(word)
        except HydraException:
            raise CenderError(f"{word} cannot be read; write lists like [0.3,0.3,1.5].") from None
        if override.is_sweep_override():
            raise CenderError(f"{word} has several values; put a list in [ ], or add -m to sweep.")
        settings[override.key_or_group] = override.value()
    return settings
