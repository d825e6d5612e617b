"""What the readers return, and what several of them need."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import h5py
import numpy as np
import pandas as pd

from cender.core.errors import CenderError, one_line
from cender.core.locks import hdf5_locking
from cender.core.types import Array
from cender.io.grid import Grid, pixels_to_edges
from cender.io.manifests import require_supported
from cender.io.tables import BOX, XYZ
from cender.io.text import read_text

EXPORT_FORMAT = 2
"""The version of the layouts that `export` writes."""


@dataclass(frozen=True)
class ImportedLabels:
    """Tables in µm, not yet checked. There are neurons or regions, or both linked by `neuron`."""

    neurons: pd.DataFrame | None = None
    regions: pd.DataFrame | None = None
    axes: pd.DataFrame | None = None
    traces: pd.DataFrame | None = None
    times: pd.DataFrame | None = None
    grid: Grid = field(default_factory=Grid)  # what the file itself says of its recording
    in_voxels: bool = True  # whether the µm depend on the voxel size that it was read with
    counts_planes: bool = False  # whether t and z depend on the number of slices in a volume


@contextmanager
def reading_as(path: Path, kind: str) -> Iterator[None]:
    """Report any failure inside the block as a file that is damaged or not of this `kind`."""
    try:
        yield
    except (CenderError, MemoryError):
        raise
    except Exception as error:
        raise CenderError(
            f"{path} cannot be read as {kind} ({one_line(error)}); it is damaged, or not laid "
            "out as docs/labels.md describes."
        ) from None


def check_format(version: Any, path: Path) -> None:
    require_supported(int(version), EXPORT_FORMAT, path)


def open_hdf5(path: Path) -> h5py.File:
    return h5py.File(path, "r", locking=hdf5_locking(path))


def read_xml(path: Path, kept: Mapping[str, list[str]]) -> ElementTree.Element:
    """Parse XML. The elements that `kept` lists keep only those attributes, and no text."""

    class Builder(ElementTree.TreeBuilder):
        skips_text = False

        def start(self, tag: str, attributes: dict[str, str], /) -> ElementTree.Element:
            self.skips_text = tag in kept
            wanted = kept.get(tag, attributes)
            return super().start(tag, {key: attributes[key] for key in wanted if key in attributes})

        def data(self, text: str, /) -> None:
            if not self.skips_text:
                super().data(text)

        def doctype(self, *_: str) -> None:
            # Entities are declared there, and could fill the memory.
            raise CenderError(f"{path} has a DOCTYPE, which Fiji never writes; remove it.")

    return ElementTree.parse(path, ElementTree.XMLParser(target=Builder())).getroot()


def read_json(path: Path) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(content := dict(pairs)) < len(pairs):
            keys = [key for key, _ in pairs]
            raise CenderError(f"{path} has {max(keys, key=keys.count)!r} twice; remove one.")
        return content

    try:
        return json.loads(read_text(path), object_pairs_hook=without_repeats)
    except (ValueError, RecursionError) as error:
        raise CenderError(f"{path} is not valid JSON ({one_line(error)}); correct it.") from None


def parse_file_numbers(files: list[Path]) -> list[int] | None:
    """Return the one number that differs between the names, or a lone file's last number."""
    found = [[int(number) for number in re.findall(r"\d+", file.stem)] for file in files]
    if len({len(numbers) for numbers in found}) > 1 or not found[0]:
        return None
    if len(files) == 1:
        return found[0][-1:]
    varying = [column for column in zip(*found, strict=True) if len(set(column)) > 1]
    return list(varying[0]) if len(varying) == 1 and len(set(varying[0])) == len(files) else None


def parse_times(files: list[Path], first: int, kind: str) -> list[int]:
    """Return each file's t, for a format whose file names count the volumes from `first`."""
    numbers = parse_file_numbers(files)
    if numbers is None or min(numbers) < first:
        raise CenderError(
            f"{files[0]}: {kind} are one file for each volume, named {first:03d}.json, "
            f"{first + 1:03d}.json and so on; rename them."
        )
    return [number - first for number in numbers]


def build_points(t: Any, ids: Any, positions: Array) -> pd.DataFrame:
    return pd.DataFrame({"t": t, "id": ids, **dict(zip(XYZ, positions.T, strict=True))})


def build_regions(t: Any, ids: Any, pixels: Array, slices: Array, voxel: Array) -> pd.DataFrame:
    edges = dict(zip(BOX, pixels_to_edges(pixels, voxel).T, strict=True))
    return pd.DataFrame({"t": t, "id": ids, **edges, "z": slices * voxel[2]})


def build_traces(values: Array, ids: Array) -> pd.DataFrame:
    table = pd.DataFrame(values, columns=np.ravel(ids).astype(np.int64))
    return table.rename_axis("t").reset_index()


def build_times(seconds: Array) -> pd.DataFrame:
    return pd.DataFrame({"t": range(seconds.size), "seconds": seconds.ravel()})
