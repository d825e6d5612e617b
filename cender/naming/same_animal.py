"""Which nucleus of an animal's NeuroPAL image each of its tracked identities is."""

import numpy as np
from scipy.special import expit

from cender.core.types import Array
from cender.geometry.midline import straighten_in_any_plane
from cender.naming.atlas import Atlas
from cender.naming.cell_names import certain, rows_of
from cender.naming.deciding import Chances
from cender.naming.fitter import Fit, Fitter
from cender.naming.heads import Head
from cender.naming.matching import matched
from cender.naming.modes import deformations
from cender.naming.variation import Variation

# µm that a nucleus may be off once the body's deformation is fitted.
ONE_ANIMAL, _, TWO_ANIMALS = NOISES = (0.7, 1.0, 1.4)
LUCKY_LEAD, LEAD_SPREAD = 0.05, 0.08  # of the first over the last, in log likelihood per nucleus
FOUND_AGAIN = 0.8
DOUBTFUL = 0.5
MIRROR_DOUBT = 8.0  # log likelihood by which the better handedness may lead by luck


def _as_atlas(straight: Array, modes: Array, noise: float) -> Atlas:
    count = len(straight)
    model = Variation(straight, modes, np.tile(noise**2 * np.eye(3), (count, 1, 1)))
    return Atlas(np.arange(count), np.full(count, FOUND_AGAIN), model, None, straight, None)


def same_nuclei(tracked: Head, still: Head) -> tuple[Array, list[str]]:
    """The (identities, nuclei) probabilities, and any concerns.

    One animal's own irregularities show whether one image is the other's mirror image.
    """
    straight, names = straighten_in_any_plane(still.positions), certain(tracked.names)
    modes = deformations(straight)
    given = np.where(names == "", -1, rows_of(names, certain(still.names)))
    fitter = Fitter(_as_atlas(straight, modes, TWO_ANIMALS), None, given)
    fits: list[Fit] = [fitter.fit(head.positions) for head in (tracked, tracked.mirrored())]
    best = max(fits, key=lambda fit: fit.match.support)
    matches = {
        noise: matched(_as_atlas(straight, modes, noise), best.pose, None, given)
        for noise in NOISES
    }
    noise = max(matches, key=lambda it: matches[it].support)
    belief = best.belief * expit(abs(fits[0].match.support - fits[1].match.support) / MIRROR_DOUBT)
    lead = matches[ONE_ANIMAL].support - matches[TWO_ANIMALS].support
    belief *= expit((lead / min(len(tracked), len(still)) - LUCKY_LEAD) / LEAD_SPREAD)
    concerns = []
    if belief < DOUBTFUL:
        concerns.append(
            "The recording matches the NeuroPAL nuclei poorly, so no name is sure. Check that both "
            "are the same animal's head, with the right voxel sizes."
        )
    return belief * matches[noise].probabilities, concerns


def handed_on(chances: Chances, pairs: Array) -> Chances:
    """From the nuclei to the identities that `pairs` match them with."""
    likeliest = pairs.argmax(axis=1)
    if chances.chosen is None:
        return Chances(pairs @ chances.probabilities, chances.order[likeliest])
    chosen = np.where(pairs.max(axis=1) > 0.5, chances.chosen[likeliest], -1)
    return Chances(chances.probabilities[likeliest], chances.order[likeliest], chosen)
