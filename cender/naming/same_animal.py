"""Which nucleus of an animal's NeuroPAL image each of its tracked identities is."""

import numpy as np
from scipy.special import expit

from cender.core.types import Array
from cender.geometry.midline import straighten_in_any_plane
from cender.naming.atlas import Atlas, clean_names, find_rows
from cender.naming.decision import NameScores
from cender.naming.heads import Head
from cender.naming.matching import HeadFit, HeadFitter, match_to_atlas
from cender.naming.variation import Variation
from cender.naming.variation_fitting import deformation_modes

# µm that a nucleus may be off once the body's deformation is fitted.
SAME_ANIMAL_NOISE, _, OTHER_ANIMAL_NOISE = NOISES = (0.7, 1.0, 1.4)
CHANCE_LEAD, LEAD_SPREAD = 0.05, 0.08  # of the first over the last, in log likelihood per nucleus
DETECTED_SHARE = 0.8
LOW_CONFIDENCE = 0.5
CHANCE_MIRROR_LEAD = 8.0  # log likelihood by which the better handedness may lead by luck


def _as_atlas(straight: Array, modes: Array, noise: float) -> Atlas:
    count = len(straight)
    model = Variation(straight, modes, np.tile(noise**2 * np.eye(3), (count, 1, 1)))
    return Atlas(np.arange(count), np.full(count, DETECTED_SHARE), model, None, straight, None)


def match_same_animal(tracked: Head, still: Head) -> tuple[Array, list[str]]:
    """The (identities, nuclei) probabilities, and any concerns.

    One animal's own irregularities show whether one image is the other's mirror image.
    """
    straight, names = straighten_in_any_plane(still.positions), clean_names(tracked.names)
    modes = deformation_modes(straight)
    given = np.where(names == "", -1, find_rows(names, clean_names(still.names)))
    fitter = HeadFitter(_as_atlas(straight, modes, OTHER_ANIMAL_NOISE), None, given)
    fits: list[HeadFit] = [fitter.fit(head.positions) for head in (tracked, tracked.mirrored())]
    best = max(fits, key=lambda fit: fit.match.score)
    matches = {
        noise: match_to_atlas(_as_atlas(straight, modes, noise), best.pose, None, given)
        for noise in NOISES
    }
    noise = max(matches, key=lambda it: matches[it].score)
    belief = best.confidence * expit(
        abs(fits[0].match.score - fits[1].match.score) / CHANCE_MIRROR_LEAD
    )
    lead = matches[SAME_ANIMAL_NOISE].score - matches[OTHER_ANIMAL_NOISE].score
    belief *= expit((lead / min(len(tracked), len(still)) - CHANCE_LEAD) / LEAD_SPREAD)
    concerns = []
    if belief < LOW_CONFIDENCE:
        concerns.append(
            "The recording matches the NeuroPAL nuclei poorly, so no name is sure. Check that both "
            "are the same animal's head, with the right voxel sizes."
        )
    return belief * matches[noise].probabilities, concerns


def transfer_scores(chances: NameScores, pairs: Array) -> NameScores:
    """From the nuclei to the identities that `pairs` match them with."""
    likeliest = pairs.argmax(axis=1)
    if chances.chosen is None:
        return NameScores(pairs @ chances.probabilities, chances.order[likeliest])
    chosen = np.where(pairs.max(axis=1) > 0.5, chances.chosen[likeliest], -1)
    return NameScores(chances.probabilities[likeliest], chances.order[likeliest], chosen)
