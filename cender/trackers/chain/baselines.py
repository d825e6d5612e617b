"""The two trackers that Parag et al. compare theirs with (section 4)."""

import numpy as np

from cender.core.types import Array
from cender.geometry.assignment import match_by_gain
from cender.trackers.chain.candidates import Candidates, ConfidenceMap
from cender.trackers.chain.motion import Chain, Sightings
from cender.trackers.chain.settings import ChainSettings, HungarianSettings


def by_hungarian(
    chain: Chain, expected: Array, candidates: Candidates, settings: HungarianSettings
) -> Sightings:
    """HM: the nearest candidates, one to one."""
    windows = settings.window + chain.doubt(settings)[:, None]
    costs = (np.abs(candidates.places - expected[:, None]) / windows) ** 2
    neurons, rows = match_by_gain(1 - costs - settings.faint / candidates.contrast)
    places, confidence = expected.copy(), np.zeros(len(expected))
    places[neurons], confidence[neurons] = candidates.places[rows], 1
    return Sightings(places, confidence)


def by_mean_shift(
    chain: Chain, expected: Array, image: ConfidenceMap, settings: ChainSettings
) -> Sightings:
    """MS: each neuron climbs to a mode, whatever the others do."""
    own = settings.mean_shift
    modes = image.modes(expected, own.bandwidth)
    seen = np.abs(modes.places - expected) <= own.window + chain.doubt(own)
    seen &= modes.contrast > settings.candidates.min_contrast
    return Sightings(np.where(seen, modes.places, expected), seen.astype(float))
