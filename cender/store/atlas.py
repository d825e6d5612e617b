"""Writing and reading an atlas's folder (docs/files.md)."""

import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from cender.core.errors import CenderError, one_line
from cender.core.paths import CHECKPOINTS
from cender.core.types import Array
from cender.io.manifests import ATLAS, read_manifest
from cender.io.names import COLOURS
from cender.io.tables import DECIMALS, XYZ, write_table
from cender.naming.atlas import Atlas
from cender.naming.variation import Variation
from cender.store.digests import file_digest, json_digest
from cender.store.folders import claim_folder
from cender.store.outputs import OutputFolder

SHIPPED_ATLAS = CHECKPOINTS / "atlas"
ARRAYS, SUMMARY, WEIGHTS = ATLAS_FILES = ("atlas.npz", "atlas.csv", "matcher.npz")
VARIATION_FIELDS = ("mean", "modes", "noise")


def summarise_atlas(atlas: Atlas) -> pd.DataFrame:
    """Return the table of atlas.csv, which is for people and other programs to read."""
    table = pd.DataFrame(atlas.median_positions, columns=XYZ)
    variances = np.einsum("kii->ki", atlas.positions.prior().scatter)
    table[[f"sd_{axis}" for axis in XYZ]] = variances**0.5
    if atlas.median_colours is not None:
        table[list(COLOURS)] = atlas.median_colours
    table.insert(0, "name", atlas.names)
    return table.assign(share=atlas.shares).round(DECIMALS)


def pack_atlas(atlas: Atlas) -> dict[str, Array]:
    """Return the arrays of atlas.npz, which are all but the matcher's weights."""
    arrays = {"shares": atlas.shares, "median_positions": atlas.median_positions}
    if atlas.median_colours is not None:
        arrays["median_colours"] = atlas.median_colours
    for kind, variation in {"positions": atlas.positions, "colours": atlas.colours}.items():
        if variation:
            arrays |= {f"{kind}_{field}": getattr(variation, field) for field in VARIATION_FIELDS}
    numbers = {name: array.astype(np.float32) for name, array in arrays.items()}
    return {"names": atlas.names.astype(str)} | numbers


def unpack_atlas(packed: Mapping[str, Array]) -> Atlas:
    names = packed["names"]
    arrays = {name: packed[name].astype(float) for name in packed if name != "names"}
    if any(len(array) != len(names) or not np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("its arrays do not fit its names")

    def variation(kind: str) -> Variation:
        return Variation(*(arrays[f"{kind}_{field}"] for field in VARIATION_FIELDS))

    colours = variation("colours") if "median_colours" in arrays else None
    medians = arrays["median_positions"], arrays.get("median_colours")
    return Atlas(names.astype(object), arrays["shares"], variation("positions"), colours, *medians)


def write_atlas(atlas: Atlas, table: pd.DataFrame, folder: Path) -> None:
    np.savez(folder / ARRAYS, **pack_atlas(atlas))  # type: ignore[arg-type]
    if atlas.matcher is not None:
        np.savez_compressed(folder / WEIGHTS, **atlas.matcher)  # type: ignore[arg-type]
    write_table(table, folder / SUMMARY)


def save_atlas(atlas: Atlas, folder: Path, overwrite: bool) -> None:
    """Write a whole atlas folder, for a program that has trained the matcher by itself."""
    job = json_digest({key: weights.tolist() for key, weights in (atlas.matcher or {}).items()})
    with claim_folder(folder):
        output = OutputFolder(folder, ATLAS, ATLAS_FILES, {}, job, (), overwrite)
        with output.writing() as scratch:
            write_atlas(atlas, summarise_atlas(atlas), scratch)


def digest_atlas(folder: Path) -> dict[str, str]:
    """Return what a manifest records of the atlas that was used."""
    files = {"atlas_sha256": folder / ARRAYS, "matcher_sha256": folder / WEIGHTS}
    return {key: file_digest(file) for key, file in files.items() if file.is_file()}


@contextmanager
def _open_arrays(file: Path) -> Iterator[Mapping[str, Array]]:
    try:
        with file.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
            yield stored
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise CenderError(
            f"{file} cannot be read ({one_line(error)}); restore it, or run `cender atlas` again."
        ) from None


def read_atlas(folder: Path) -> Atlas:
    if not (folder / ATLAS).is_file():
        raise CenderError(f"{folder} has no {ATLAS}; give a folder from `cender atlas`, or a CSV.")
    manifest = read_manifest(folder / ATLAS)  # refuses a newer format
    with _open_arrays(folder / ARRAYS) as stored:
        atlas = unpack_atlas(stored)
    if WEIGHTS not in manifest.get("files", ()):
        return atlas
    with _open_arrays(folder / WEIGHTS) as stored:
        return replace(atlas, matcher=dict(stored))
