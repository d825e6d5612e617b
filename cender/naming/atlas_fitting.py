"""Fitting an atlas to animals whose cells are named."""

from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np

from cender.core.errors import CenderError
from cender.core.types import Array
from cender.geometry.midline import straighten_in_any_plane
from cender.naming.alignment import align_animals, average_animals
from cender.naming.atlas import MIN_PAIRS, Atlas, clean_names, find_rows, find_twins
from cender.naming.heads import MIRROR, Head, normalise_colours, rank_colours
from cender.naming.variation_fitting import Prior, colour_modes, deformation_modes, fit_variation

MIN_CELLS, MAX_CELLS = 20, 1000
MANY_ANIMALS = 10  # among this many, a name that one animal alone has counts as a mistake
POSITION_PRIOR = Prior(deformation_modes, mode_scale=0.7, noise=2.5, reflection=MIRROR)
COLOUR_NOISE = 0.15


def order_by_name(values: Array, nucleus_names: Array, names: Array) -> Array:
    """Put (N, 3) values in the order of `names`, with NaN for a name that no nucleus has."""
    return np.vstack([values, np.full(3, np.nan)])[find_rows(names, clean_names(nucleus_names))]


def _collect_names(heads: Sequence[Head]) -> Array:
    counts = Counter(name for head in heads for name in clean_names(head.names) if name)
    min_count = 1 + (len(heads) >= MANY_ANIMALS)
    names = sorted(name for name, count in counts.items() if count >= min_count)
    if not MIN_CELLS <= len(names) <= MAX_CELLS:
        raise CenderError(
            f"An atlas takes {MIN_CELLS} to {MAX_CELLS} cell names, and these animals have "
            f"{len(names)}; check the `name` column."
        )
    return np.array(names, object)


def _to_body_frame(cells: Array, names: Array) -> tuple[Array, Array]:
    """Return the (A, K, 3) cells in the atlas's frame, and their twins if there are enough."""
    mean, twins = average_animals(cells), find_twins(names)
    centre = mean.mean(axis=0)
    along, _, thinnest = np.linalg.svd(mean - centre, full_matrices=False)[2]
    left = np.flatnonzero([name.endswith("L") for name in names] & (twins != range(len(names))))
    if len(left) < MIN_PAIRS:
        twins, across = np.arange(len(names)), thinnest
    else:
        across = (mean[twins[left]] - mean[left]).mean(axis=0)
        across /= np.linalg.norm(across)
        centre = centre + across * (across @ ((mean + mean[twins])[left].mean(axis=0) / 2 - centre))
    along = along - across * (along @ across)
    along /= np.linalg.norm(along)
    return (cells - centre) @ np.column_stack([along, np.cross(across, along), across]), twins


def fit_atlas(heads: Sequence[Head]) -> Atlas:
    """Fit an atlas to heads that all have the same handedness."""
    names = _collect_names(heads)
    straight = [order_by_name(straighten_in_any_plane(h.positions), h.names, names) for h in heads]
    cells = align_animals(np.stack(straight))
    if (unaligned := ~np.isfinite(cells).any(axis=(1, 2))).any():
        raise CenderError(
            f"Animal number {unaligned.argmax() + 1} shares too few names with the others to be "
            "aligned; name more of its cells, or leave it out."
        )
    cells, twins = _to_body_frame(cells, names)
    positions = fit_variation(cells, twins, POSITION_PRIOR)
    shares = (np.isfinite(cells[..., 0]).sum(axis=0) + 1) / (len(heads) + 2)

    colours, median_colours = None, None
    if coloured := [(head.colours, head.names) for head in heads if head.colours is not None]:
        levels, ranked = (
            np.stack([order_by_name(scale(values), given, names) for values, given in coloured])
            for scale in (normalise_colours, rank_colours)
        )
        unread = ~np.isfinite(levels[..., 0]).any(axis=0)
        levels[0, unread] = ranked[0, unread] = 0.5
        modes = partial(colour_modes, positions=positions.mean)
        colours = fit_variation(levels, twins, Prior(modes, 1.0, COLOUR_NOISE, np.ones(3)))
        median_colours = np.nanmedian(ranked, axis=0)
    return Atlas(names, shares, positions, colours, np.nanmedian(cells, axis=0), median_colours)
