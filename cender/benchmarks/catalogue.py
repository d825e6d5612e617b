"""Every part, by the group whose text, text/GROUP.md, describes it."""

import difflib
from collections.abc import Sequence

from cender.benchmarks.part import Part
from cender.core.errors import CenderError

GROUPS: dict[str, list[Part]] = {}


def chosen(names: str | Sequence[str] | None) -> list[Part]:
    """The parts of those names or groups, in the page's order; all of them for None."""
    parts = {part.name: part for group in GROUPS.values() for part in group}
    if names is None:
        return list(parts.values())
    wanted = set()
    for name in [names] if isinstance(names, str) else names:
        if name not in parts and name not in GROUPS:
            similar = difflib.get_close_matches(name, [*GROUPS, *parts], 1)
            hint = f"did you mean {similar[0]}?" if similar else f"use {', '.join(GROUPS)}."
            raise CenderError(f"There is no part or group {name}; {hint}")
        wanted |= {part.name for part in GROUPS.get(name) or [parts[name]]}
    return [part for name, part in parts.items() if name in wanted]
