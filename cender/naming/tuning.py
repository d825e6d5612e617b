"""Fitting named heads to an atlas that exists, and moving its cells towards theirs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cender.core.types import Array
from cender.naming.atlas import Atlas, clean_names, find_rows
from cender.naming.heads import MIRROR, Head, normalise_colours
from cender.naming.matching import HeadFit, HeadFitter
from cender.naming.scoring import choose_colours
from cender.naming.variation import Variation

ATLAS_WEIGHT = 4.0  # animals' worth, of a cell's place or colour in the atlas
CLEAR_SWAP_LEAD = 5.0  # log likelihood


def fit_named_head(head: Head, atlas: Atlas) -> tuple[HeadFit, Array, Array | None]:
    """Return the fit that keeps the head's names, their rows in the atlas, and its colours."""
    raw, _ = choose_colours(head, atlas)
    colours = None if raw is None else normalise_colours(raw)
    given = find_rows(clean_names(head.names), atlas.names)
    return HeadFitter(atlas, colours, given).fit(head.positions), given, colours


def swap_sides(head: Head, atlas: Atlas) -> Head:
    """Return the head's mirror image, with each name that the atlas has changed to its twin's."""
    rows = find_rows(clean_names(head.names), atlas.names)
    return replace(head.mirrored(), names=np.where(rows < 0, "", atlas.names[atlas.twins[rows]]))


def has_swapped_names(head: Head, atlas: Atlas) -> bool:
    """Whether the head's asymmetry contradicts its names, as when a mirror image went unnoticed.

    Such names fit the atlas well in pairs, but put one-sided cells such as AQR on the wrong side.
    """
    as_named, swapped = (fit_named_head(it, atlas)[0] for it in (head, swap_sides(head, atlas)))
    return swapped.match.score - as_named.match.score > CLEAR_SWAP_LEAD


def _find_surprises(model: Variation, values: Array, cells: Array) -> Array:
    """Return (K, 3): how each named cell differs from what the others predict; NaN if unnamed."""
    named = (cells >= 0) & np.isfinite(values).all(axis=1)
    by_cell, weights = model.mean.copy(), np.zeros(len(model.mean))
    by_cell[cells[named]], weights[cells[named]] = values[named], 1
    expected = model.predict_from_others(by_cell, weights).mean
    return np.where(weights[:, None], by_cell - expected, np.nan)


def _shift(model: Variation, surprises: list[Array], twins: Array, reflection: Array) -> Variation:
    """Move each cell by its and its twin's mean surprise, the further the more animals show it."""
    own = np.stack(surprises)
    is_single = (twins == np.arange(len(twins)))[:, None]
    both = np.concatenate([own, np.where(is_single, np.nan, own[:, twins] * reflection)])
    shift = np.nansum(both, axis=0) / (np.isfinite(both).sum(axis=0) + ATLAS_WEIGHT)
    return replace(model, mean=model.mean + shift)


def move_cells(atlas: Atlas, heads: Sequence[Head]) -> Atlas:
    """Return the atlas with its cells' mean places and colours nearer to those in the heads."""
    fits, model = [fit_named_head(head, atlas) for head in heads], atlas.colours
    by_place = [_find_surprises(atlas.positions, f.pose.positions, cells) for f, cells, _ in fits]
    positions = _shift(atlas.positions, by_place, atlas.twins, MIRROR)
    if model and (coloured := [(c, cells) for _, cells, c in fits if c is not None]):
        by_colour = [_find_surprises(model, *animal) for animal in coloured]
        model = _shift(model, by_colour, atlas.twins, np.ones(3))
    medians = atlas.median_positions + positions.mean - atlas.positions.mean
    return replace(atlas, positions=positions, colours=model, median_positions=medians)
