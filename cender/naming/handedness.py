"""Deciding which heads are mirror images, and which have left and right swapped in their names."""

from dataclasses import replace

import numpy as np
from scipy.special import expit, log_expit, softmax

from cender.core.types import Array
from cender.naming.atlas import Atlas, clean_names, find_rows
from cender.naming.heads import Head, normalise_colours
from cender.naming.matching import HeadFitter
from cender.naming.scoring import choose_colours

# The share of a table's heads that may be mirrored, and the prior of each share. One microscope
# gives all its heads one handedness, but a table may also hold a stray, or several labs' heads.
MIRRORED_SHARES = np.array([0.002, 0.1, 0.5, 0.9, 0.998])
SHARE_PRIORS = np.array([0.46, 0.02, 0.04, 0.02, 0.46])
CLEAR_SWAP_LEAD = 5.0  # log likelihood


def pool_handedness(evidence: Array) -> Array:
    """Return each head's chance of being mirrored, from the (heads,) log odds of each by itself."""
    shares, own = MIRRORED_SHARES[:, None], np.asarray(evidence, float)
    fits = np.logaddexp(np.log(shares) + log_expit(own), np.log1p(-shares) + log_expit(-own))
    posterior = softmax(np.log(SHARE_PRIORS) + fits.sum(axis=1))
    return posterior @ expit(own + np.log(shares) - np.log1p(-shares))


def swap_sides(head: Head, atlas: Atlas) -> Head:
    """Return the head's mirror image, with each name that the atlas has changed to its twin's."""
    rows = find_rows(clean_names(head.names), atlas.names)
    return replace(head.mirrored(), names=np.where(rows < 0, "", atlas.names[atlas.twins[rows]]))


def has_swapped_names(head: Head, atlas: Atlas) -> bool:
    """Whether the head's asymmetry contradicts its names, as when a mirror image went unnoticed.

    Such names fit the atlas well in pairs, but put one-sided cells such as AQR on the wrong side.
    """
    raw, _ = choose_colours(head, atlas)
    colours = None if raw is None else normalise_colours(raw)
    as_named, swapped = (
        HeadFitter(atlas, colours, find_rows(clean_names(it.names), atlas.names))
        .fit(it.positions)
        .match.score
        for it in (head, swap_sides(head, atlas))
    )
    return swapped - as_named > CLEAR_SWAP_LEAD
