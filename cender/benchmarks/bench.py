"""What a measurement is given: data, folders, seeds, and a way to keep its finished steps."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from cender.core.errors import CenderError
from cender.store.digests import json_digest

Size = TypeVar("Size")


class UnavailableError(CenderError):
    """A part lacks its data or a program. The other parts go on."""


def save_text(path: Path, text: str) -> None:
    """A stopped run leaves the earlier file or the new one, never a piece."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.draft")
    draft.write_text(text, "utf-8", newline="\n")
    draft.replace(path)


@dataclass(frozen=True)
class Bench:
    data: Path
    scratch: Path  # emptied after each part
    cache: Path  # shared by the parts, and kept so that a stopped run goes on
    pictures: Path  # for overlays to look at
    seeds: tuple[int, ...]
    quick: bool  # only check that the part runs
    sought: dict[str, bool] = field(default_factory=dict)  # each path in `data`, and if it is there

    def size(self, full: Size, quick: Size) -> Size:
        return quick if self.quick else full

    def find(self, pattern: str) -> list[Path]:
        """What matches in the data folder. If nothing does, the part's caption says so."""
        found = sorted(path for path in self.data.glob(pattern) if not path.name.startswith("."))
        self.sought[pattern] = bool(found)
        return found

    def real_data(self, name: str) -> Path:
        if not self.find(name):
            raise UnavailableError(f"the data folder lacks {name}")
        return self.data / name

    def place(self, *key: Any) -> Path:
        """A name in the cache for whatever `key` describes."""
        return self.cache / f"{key[0]}-{json_digest(key)[:12]}"

    def kept(self, compute: Callable[[], Any], *key: Any) -> Any:
        """What `compute` gives, as JSON holds it. It runs once for each `key`."""
        file = self.place(*key).with_suffix(".json")
        if not file.exists():
            save_text(file, json.dumps(compute()))
        return json.loads(file.read_text("utf-8"))
