"""An atlas from animals whose cells are named."""

from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np

from cender.core.errors import CenderError
from cender.core.types import Array
from cender.geometry.midline import straighten_in_any_plane
from cender.naming.atlas import Atlas
from cender.naming.cell_names import certain, partners, rows_of
from cender.naming.heads import MIRROR, Head, levels, ranks
from cender.naming.modes import colour_casts, deformations
from cender.naming.superposing import mean_of, superposed
from cender.naming.variation_fitting import Prior, fitted_variation

FEWEST_CELLS, MOST_CELLS, FEWEST_PAIRS = 20, 1000, 10
MANY_ANIMALS = 10  # among this many, a name that one animal alone has is taken for a slip
POSITIONS = Prior(deformations, kept=0.7, noise=2.5, reflection=MIRROR)
COLOUR_NOISE = 0.15


def by_name(values: Array, own: Array, names: Array) -> Array:
    """(K, 3): the values of the nuclei that are called `own`, in the order of `names`."""
    return np.vstack([values, np.full(3, np.nan)])[rows_of(names, certain(own))]


def _cell_names(heads: Sequence[Head]) -> Array:
    counts = Counter(name for head in heads for name in certain(head.names) if name)
    fewest = 1 + (len(heads) >= MANY_ANIMALS)
    names = sorted(name for name, count in counts.items() if count >= fewest)
    if not FEWEST_CELLS <= len(names) <= MOST_CELLS:
        raise CenderError(
            f"An atlas takes {FEWEST_CELLS} to {MOST_CELLS} cell names, and these animals have "
            f"{len(names)}; check the `name` column."
        )
    return np.array(names, object)


def _body_frame(cells: Array, names: Array) -> tuple[Array, Array]:
    """The (A, K, 3) cells in the atlas's frame, and their twins if the body has two sides."""
    mean, twins = mean_of(cells), partners(names)
    centre = mean.mean(axis=0)
    along, _, thinnest = np.linalg.svd(mean - centre, full_matrices=False)[2]
    left = np.flatnonzero([name.endswith("L") for name in names] & (twins != range(len(names))))
    if len(left) < FEWEST_PAIRS:
        twins, across = np.arange(len(names)), thinnest
    else:
        across = (mean[twins[left]] - mean[left]).mean(axis=0)
        across /= np.linalg.norm(across)
        centre = centre + across * (across @ ((mean + mean[twins])[left].mean(axis=0) / 2 - centre))
    along = along - across * (along @ across)
    along /= np.linalg.norm(along)
    return (cells - centre) @ np.column_stack([along, np.cross(across, along), across]), twins


def fitted_atlas(heads: Sequence[Head]) -> Atlas:
    """The heads must be of one handedness."""
    names = _cell_names(heads)
    straight = [by_name(straighten_in_any_plane(it.positions), it.names, names) for it in heads]
    cells = superposed(np.stack(straight))
    if (apart := ~np.isfinite(cells).any(axis=(1, 2))).any():
        raise CenderError(
            f"Animal number {apart.argmax() + 1} shares too few names with the others to be "
            "aligned; name more of its cells, or leave it out."
        )
    cells, twins = _body_frame(cells, names)
    positions = fitted_variation(cells, twins, POSITIONS)
    shares = (np.isfinite(cells[..., 0]).sum(axis=0) + 1) / (len(heads) + 2)

    colours, median_colours = None, None
    if coloured := [(it.colours, it.names) for it in heads if it.colours is not None]:
        own, ranked = (
            np.stack([by_name(scaled(values), called, names) for values, called in coloured])
            for scaled in (levels, ranks)
        )
        unread = ~np.isfinite(own[..., 0]).any(axis=0)
        own[0, unread] = ranked[0, unread] = 0.5
        casts = partial(colour_casts, positions=positions.mean)
        colours = fitted_variation(own, twins, Prior(casts, 1.0, COLOUR_NOISE, np.ones(3)))
        median_colours = np.nanmedian(ranked, axis=0)
    return Atlas(names, shares, positions, colours, np.nanmedian(cells, axis=0), median_colours)
