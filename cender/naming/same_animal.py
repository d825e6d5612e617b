"""Matching an animal's tracked ids to the nuclei of its NeuroPAL image."""

import numpy as np
from scipy.special import expit

from cender.core.types import Array
from cender.geometry.midline import straighten_in_any_plane
from cender.naming.atlas import Atlas, clean_names, find_rows
from cender.naming.decision import NameScores
from cender.naming.heads import Head
from cender.naming.matching import HeadFitter, match_to_atlas
from cender.naming.variation import Variation
from cender.naming.variation_fitting import deformation_modes

# µm that a nucleus may be off once the body's deformation is fitted.
SAME_ANIMAL_NOISE, _, OTHER_ANIMAL_NOISE = NOISES = (0.7, 1.0, 1.4)
CHANCE_LEAD, LEAD_SPREAD = 0.05, 0.08  # of the first noise over the last; log odds per nucleus
DETECTED_SHARE = 0.8
LOW_CONFIDENCE = 0.5
CHANCE_MIRROR_LEAD = 8.0  # log likelihood by which the better handedness may lead by luck


def _as_atlas(straight: Array, modes: Array, noise: float) -> Atlas:
    count = len(straight)
    model = Variation(straight, modes, np.tile(noise**2 * np.eye(3), (count, 1, 1)))
    return Atlas(np.arange(count), np.full(count, DETECTED_SHARE), model, None, straight, None)


def match_same_animal(tracked: Head, still: Head) -> tuple[Array, list[str]]:
    """Return the (ids, nuclei) probabilities, and any warnings.

    One animal's own irregularities show whether one image is the other's mirror image.
    """
    straight, names = straighten_in_any_plane(still.positions), clean_names(tracked.names)
    modes = deformation_modes(straight)
    given = np.where(names == "", -1, find_rows(names, clean_names(still.names)))
    fitter = HeadFitter(_as_atlas(straight, modes, OTHER_ANIMAL_NOISE), None, given)
    fits = [fitter.fit(head.positions) for head in (tracked, tracked.mirrored())]
    best = max(fits, key=lambda fit: fit.match.score)
    matches = {
        noise: match_to_atlas(_as_atlas(straight, modes, noise), best.pose, None, given)
        for noise in NOISES
    }
    match = max(matches.values(), key=lambda match: match.score)
    mirror_lead = abs(fits[0].match.score - fits[1].match.score)
    confidence = best.confidence * expit(mirror_lead / CHANCE_MIRROR_LEAD)
    lead = matches[SAME_ANIMAL_NOISE].score - matches[OTHER_ANIMAL_NOISE].score
    confidence *= expit((lead / min(len(tracked), len(still)) - CHANCE_LEAD) / LEAD_SPREAD)
    warnings = []
    if confidence < LOW_CONFIDENCE:
        warnings.append(
            "The recording matches the NeuroPAL nuclei poorly, so no name is sure. Check that both "
            "are the same animal's head, with the right voxel sizes."
        )
    return confidence * match.probabilities, warnings


def transfer_scores(scores: NameScores, pairs: Array) -> NameScores:
    """Pass the nuclei's scores on to the ids that `pairs` matches them with."""
    likeliest = pairs.argmax(axis=1)
    if scores.chosen is None:
        other_side = None if scores.other_side is None else pairs @ scores.other_side
        return NameScores(pairs @ scores.probabilities, scores.order[likeliest], None, other_side)
    chosen = np.where(pairs.max(axis=1) > 0.5, scores.chosen[likeliest], -1)
    return NameScores(scores.probabilities[likeliest], scores.order[likeliest], chosen)
