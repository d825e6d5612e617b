"""What each part is given: the data, folders, seeds, and a cache of its finished steps."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from cender.core.errors import CenderError
from cender.core.paths import atomic_write
from cender.store.digests import json_digest

Choice = TypeVar("Choice")


class UnavailableError(CenderError):
    """A part lacks its data, a library or a program. The other parts still run."""


def save_text(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as temporary:
        temporary.write_text(text, "utf-8", newline="\n")


@dataclass(frozen=True)
class Bench:
    data: Path
    scratch: Path  # emptied after each part
    cache: Path  # shared by the parts, and kept so that a stopped run can resume
    pictures: Path  # for overlays to look at
    seeds: tuple[int, ...]
    quick: bool  # only check that the part runs
    own_tracker: dict[str, Any] = field(default_factory=dict)  # the user's tracker settings
    searched: dict[str, bool] = field(default_factory=dict)  # whether each pattern was in `data`

    def pick(self, full: Choice, quick: Choice) -> Choice:
        return quick if self.quick else full

    def find(self, pattern: str) -> list[Path]:
        """List the matches in the data folder. If there are none, the part's caption says so."""
        found = sorted(path for path in self.data.glob(pattern) if not path.name.startswith("."))
        self.searched[pattern] = bool(found)
        return found

    def require(self, name: str) -> Path:
        if not self.find(name):
            raise UnavailableError(f"the data folder lacks {name}")
        return self.data / name

    def cache_path(self, *key: Any) -> Path:
        """Return the path in the cache that belongs to `key`."""
        return self.cache / f"{key[0]}-{json_digest(key)[:12]}"

    def run_once(self, compute: Callable[[], Any], *key: Any) -> Any:
        """Run `compute` once for each `key`, and return its result as read back from JSON."""
        file = self.cache_path(*key).with_suffix(".json")
        if not file.exists():
            save_text(file, json.dumps(compute()))
        return json.loads(file.read_text("utf-8"))
