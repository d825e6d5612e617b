"""Writing and reading an atlas's folder (docs/files.md)."""

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

from cender.core.errors import CenderError, one_line
from cender.core.types import Array
from cender.io.manifests import ATLAS, read_manifest
from cender.io.names import COLOURS
from cender.io.tables import DECIMALS, XYZ, write_table
from cender.naming.atlas import Atlas
from cender.naming.variation import Variation

ARRAYS, SUMMARY = ATLAS_FILES = ("atlas.npz", "atlas.csv")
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


def write_atlas(atlas: Atlas, table: pd.DataFrame, folder: Path) -> None:
    arrays = {"shares": atlas.shares, "median_positions": atlas.median_positions}
    if atlas.median_colours is not None:
        arrays["median_colours"] = atlas.median_colours
    for kind, variation in {"positions": atlas.positions, "colours": atlas.colours}.items():
        if variation:
            arrays |= {f"{kind}_{field}": getattr(variation, field) for field in VARIATION_FIELDS}
    arrays = {name: array.astype(np.float32) for name, array in arrays.items()}
    np.savez(folder / ARRAYS, names=atlas.names.astype(str), **arrays)  # type: ignore[arg-type]
    write_table(table, folder / SUMMARY)


def _build_atlas(names: Array, arrays: dict[str, Array]) -> Atlas:
    if any(len(array) != len(names) or not np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("its arrays do not fit its names")

    def variation(kind: str) -> Variation:
        return Variation(*(arrays[f"{kind}_{field}"] for field in VARIATION_FIELDS))

    colours = variation("colours") if "median_colours" in arrays else None
    medians = arrays["median_positions"], arrays.get("median_colours")
    return Atlas(names.astype(object), arrays["shares"], variation("positions"), colours, *medians)


def read_atlas(folder: Path) -> Atlas:
    if not (folder / ATLAS).is_file():
        raise CenderError(f"{folder} has no {ATLAS}; give a folder from `cender atlas`, or a CSV.")
    read_manifest(folder / ATLAS)  # refuses a newer format
    try:
        with (folder / ARRAYS).open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = {name: stored[name].astype(float) for name in stored if name != "names"}
            return _build_atlas(stored["names"], arrays)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise CenderError(
            f"{folder / ARRAYS} cannot be read ({one_line(error)}); restore it, or run "
            "`cender atlas` again."
        ) from None
