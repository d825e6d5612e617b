"""The benchmarks' folder: each part's table as CSV, and beside it how that was measured."""

import os
import platform
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import torch
import yaml

from cender.benchmarks.bench import save_text
from cender.core.errors import CenderError, one_line
from cender.core.version import __version__
from cender.io.text import read_text
from cender.store.digests import Fingerprint
from cender.training.cuda import list_usable_gpus

FORMAT_VERSION = 1
FOLDER, PAGE = "benchmarks", "benchmarks.md"


def hash_data(folder: Path, names: Iterable[str]) -> str:
    paths = sorted(path for name in names for path in folder.glob(name))
    found = (file for path in paths for file in (path, *sorted(path.rglob("*"))))
    return Fingerprint.of([file for file in found if file.is_file()]).digest[:16]


def describe_machine() -> str:
    listing = Path("/proc/cpuinfo")
    models = re.findall(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else []
    gpu = next(map(torch.cuda.get_device_name, list_usable_gpus()), "no GPU")
    gpu = "Apple's GPU" if torch.backends.mps.is_available() else gpu
    cores = os.cpu_count() or 1
    is_busy = hasattr(os, "getloadavg") and max(os.getloadavg()[:2]) > cores + 0.5
    load = ", busy with other work" if is_busy else ""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else cores
    processor = models[0] if models else platform.machine()
    return f"{usable} core{'s' * (usable > 1)} of {processor}, {gpu}{load}"


@dataclass(frozen=True)
class TableStore:
    out: Path

    @property
    def folder(self) -> Path:
        return self.out / FOLDER

    def _file(self, name: str, suffix: str) -> Path:
        return self.folder / "tables" / f"{name}.{suffix}"

    def figure_path(self, name: str) -> Path:
        return self.folder / "figures" / f"{name}.png"

    def read_table(self, name: str) -> pd.DataFrame | None:
        if not (file := self._file(name, "csv")).exists() or not self.read_metadata(name):
            return None
        return pd.read_csv(file, keep_default_na=False, na_values=[""])

    def read_metadata(self, name: str) -> dict[str, Any]:
        """Read how a part was measured. It is empty if the part has not been tried."""
        if not (file := self._file(name, "yaml")).exists():
            return {}
        try:
            metadata = dict(yaml.safe_load(read_text(file)))
            is_newer = metadata["format_version"] > FORMAT_VERSION
        except (yaml.YAMLError, KeyError, TypeError, ValueError) as error:
            raise CenderError(f"{file} is damaged ({one_line(error)}); delete it.") from None
        if is_newer:
            raise CenderError(f"{file} is from a newer cender; upgrade, or give another out=.")
        return metadata

    def save(self, name: str, table: pd.DataFrame | None, metadata: dict[str, Any]) -> None:
        """Write the metadata last, since a table without it counts as unfinished."""
        for earlier in (self._file(name, "yaml"), self._file(name, "csv"), self.figure_path(name)):
            earlier.unlink(missing_ok=True)
        if table is not None:
            text = table.to_csv(index=False, float_format="%.6g", lineterminator="\n")
            save_text(self._file(name, "csv"), text)
        stamp = {"format_version": FORMAT_VERSION, "cender_version": __version__}
        text = yaml.safe_dump(stamp | metadata, sort_keys=False, default_flow_style=None)
        save_text(self._file(name, "yaml"), text)
