"""Atlases, and the tables of named animals from which they are built."""

import logging
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from cender.config import Config
from cender.core.errors import CenderError, list_some
from cender.core.paths import PathLike, as_path, is_path
from cender.geometry.midline import straighten_in_any_plane
from cender.inputs.table import LoadedTable, TableSource, load_table
from cender.io.grid import Grid
from cender.io.labels.dialects import read_headerless_atlas
from cender.io.manifests import ATLAS
from cender.io.names import read_colours, read_given_names
from cender.io.tables import XYZ, VolumeKey, rows_by_volume, volume_column
from cender.naming.alignment import MIN_SHARED, is_mirror_image
from cender.naming.atlas import Atlas, clean_names
from cender.naming.atlas_fitting import fit_atlas, order_by_name
from cender.naming.heads import Head
from cender.naming.scoring import MAX_NUCLEI, MIN_NUCLEI
from cender.naming.tuning import has_swapped_names, swap_sides
from cender.store.atlas import SHIPPED_ATLAS, read_atlas

WHOLE_BODY_LENGTH = 400.0  # µm; no head is as long

log = logging.getLogger(__name__)


@cache
def shipped_atlas() -> Atlas:
    return read_atlas(SHIPPED_ATLAS)


def load_nuclei(source: TableSource, config: Config) -> LoadedTable:
    """Load a points table, which needs no `t` or `animal` column if it has only one animal."""
    if is_path(source) and (table := read_headerless_atlas(as_path(source))) is not None:
        source = table
    return load_table(source, config, Grid(), timeless=True)


def split_heads(nuclei: pd.DataFrame, config: Config, source: str) -> dict[VolumeKey, Head]:
    """Return a head for each `animal` or `t`, with the names that the user gave."""
    positions, names = nuclei[XYZ].to_numpy(float), read_given_names(nuclei)
    colours = read_colours(nuclei, source) if config.naming.use_colours else None
    heads = {}
    for key, rows in rows_by_volume(nuclei).items():
        has_colours = colours is not None and np.isfinite(colours[rows]).any()
        head_colours = colours[rows] if colours is not None and has_colours else None
        heads[key] = Head(positions[rows], head_colours, names[rows])
    return heads


def _count_names(head: Head) -> int:
    return int((clean_names(head.names) != "").sum())


def unify_handedness(heads: dict[VolumeKey, Head], atlas: Atlas) -> list[Head]:
    """Mirror the heads to match the atlas, or the best-named head if the atlas lacks the names."""
    best = max(heads.values(), key=_count_names)
    best_names = clean_names(best.names)
    names, reference = atlas.names, atlas.median_positions
    if np.isin(best_names, names).sum() < 3 * MIN_SHARED:
        named = best_names != ""
        names, reference = best_names[named], straighten_in_any_plane(best.positions)[named]

    def is_mirrored(head: Head) -> bool:
        shared = np.isin(clean_names(head.names), names)
        if shared.sum() < MIN_SHARED:
            return False
        straight = straighten_in_any_plane(head.positions[shared])
        return is_mirror_image(order_by_name(straight, head.names[shared], names), reference)

    mirrored = [key for key, head in heads.items() if is_mirrored(head)]
    if mirrored:
        log.warning(
            "Their names show %d of the %d animal(s) for the atlas to be mirrored, so those were "
            "turned over: %s. An animal that was imaged as they were counts as mirrored=true.",
            len(mirrored),
            len(heads),
            list_some(mirrored, 5),
        )
    return [head.mirrored() if key in mirrored else head for key, head in heads.items()]


def load_named_heads(table: TableSource, config: Config, source: str) -> dict[VolumeKey, Head]:
    heads = split_heads(load_nuclei(table, config).tables.neurons, config, source)
    named = {key: head for key, head in heads.items() if _count_names(head) >= MIN_SHARED}
    if not named:
        raise CenderError(
            f"{source} has no animal with {MIN_SHARED} or more names of yours; it needs the "
            "columns animal,name,x,y,z. To accept a name that cender wrote, clear its `guess`."
        )
    if unused := [key for key in heads if key not in named]:
        log.warning(
            "%d animal(s) with hardly any names are left out, such as %s.", len(unused), unused[0]
        )
    return named


def build_atlas(heads: dict[VolumeKey, Head]) -> Atlas:
    return fit_atlas(unify_handedness(heads, shipped_atlas()))


def choose_examples(heads: list[Head], atlas: Atlas) -> list[Head]:
    """Return the heads that a matcher can learn from, and warn of what it cannot."""
    names = [clean_names(head.names) for head in heads]
    usable = [
        head
        for head, own in zip(heads, names, strict=True)
        if MIN_NUCLEI <= len(head) <= MAX_NUCLEI and np.isin(own, atlas.names).sum() >= MIN_SHARED
    ]
    needed = f"{MIN_NUCLEI} to {MAX_NUCLEI} nuclei, and {MIN_SHARED} of the atlas's names"
    if not usable:
        raise CenderError(f"The matcher learns from animals with {needed}, and none has them.")
    if len(usable) < len(heads):
        log.warning(
            "The matcher leaves out %d animal(s) without %s.", len(heads) - len(usable), needed
        )
    if unknown := sorted(set(np.concatenate(names)) - {"", *atlas.names}):
        log.info("%d name(s) are not in the atlas, such as %s.", len(unknown), unknown[0])
    swapped = [has_swapped_names(head, atlas) for head in usable]
    if any(swapped):
        log.info(
            "In %d animal(s), cells of one side, such as AQR, suggest that the names have left and "
            "right swapped. The matcher learns them the other way round.",
            sum(swapped),
        )
    return [swap_sides(h, atlas) if swap else h for h, swap in zip(usable, swapped, strict=True)]


def _keep_head_cells(head: Head) -> Head:
    """Return the cells of a whole body that the shipped atlas has too."""
    return head[np.isin(clean_names(head.names), shipped_atlas().names)]


def typical_length(nuclei: pd.DataFrame) -> float:
    """Return the median diagonal of the animals' or volumes' bounding boxes, in µm."""
    groups = nuclei.groupby(volume_column(nuclei))[XYZ]
    if not len(groups):
        return 0
    return float(np.median(np.linalg.norm(groups.max() - groups.min(), axis=1)))


def atlas_folder(source: TableSource | None) -> Path | None:
    if source is None:
        return SHIPPED_ATLAS
    path = as_path(source) if is_path(source) else None
    return path and (path.parent if path.name == ATLAS else path if path.is_dir() else None)


def find_tuned_atlas(tune: PathLike, out: Path) -> Path:
    """Return the folder that `tune=` names."""
    folder = SHIPPED_ATLAS if tune == "shipped" else atlas_folder(tune)
    if folder is None:
        raise CenderError(f"tune={tune} is no atlas folder; give one, or tune=shipped.")
    if out.exists() and out.samefile(folder):
        raise CenderError(f"{out} is the atlas that is tuned, and must stay; give another out=.")
    return folder


def load_atlas(source: TableSource | None, config: Config, length: float) -> Atlas:
    """Load an atlas for animals that are `length` µm long. A far longer one is cut to its head."""
    if source is None:
        return shipped_atlas()
    name = str(source) if is_path(source) else "The atlas"
    if folder := atlas_folder(source):
        atlas = read_atlas(folder)
        heads = {name: Head(atlas.median_positions, atlas.median_colours, atlas.names)}
    else:
        # The settings for reading tables are the input's, so an atlas is always in µm.
        table = config.table.model_copy(update={"units": None})
        heads = load_named_heads(source, config.model_copy(update={"table": table}), name)
    longest = max(float(np.linalg.norm(np.ptp(head.positions, axis=0))) for head in heads.values())
    if longest > max(WHOLE_BODY_LENGTH, 2 * length):
        log.info("%s is of a whole body and the input is not, so its head is used.", name)
        return build_atlas({key: _keep_head_cells(head) for key, head in heads.items()})
    return atlas if folder else build_atlas(heads)
