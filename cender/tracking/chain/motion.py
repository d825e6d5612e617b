"""What is remembered of the chain from frame to frame, and where that says to look next."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from cender.core.types import Array
from cender.geometry.curves import arc_lengths
from cender.tracking.chain.candidates import Candidates
from cender.tracking.chain.curve import smooth_along
from cender.tracking.chain.settings import MotionSettings, SearchSettings

MAX_WIDENING = 20.0
UNCERTAINTY_DECAY = 0.7  # share of the doubt that is left after a frame in which the neuron is seen
LEARNING_RATE = 0.03  # of the links' usual lengths
HALF_VOTE = 20.0  # the contrast at which a candidate counts half
JUMP_PENALTY = 1.3  # votes that a jump costs, or a short chain would leap to brighter neurons
MAX_VOTES = 12  # candidates for each neuron


@dataclass(frozen=True)
class Sightings:
    places: Array  # (N,) x + iy; a neuron that is not seen is where it was expected
    confidence: Array  # (N,) 0 where it is not seen

    @property
    def seen(self) -> Array:
        return self.confidence > 0


@dataclass(frozen=True)
class Chain:
    settings: MotionSettings
    places: Array  # (N,) x + iy, in order
    velocity: Array  # (N,) per frame, without the stage's
    unseen: Array  # (N,) frames for which each has been, fading once it is seen again
    lengths: Array  # (N - 1,) that the links usually have

    @classmethod
    def from_marks(cls, places: Array, settings: MotionSettings) -> Self:
        # Marks are rough, and say nothing of the velocity.
        unseen = np.ones(len(places))
        return cls(settings, places, np.zeros_like(places), unseen, np.abs(np.diff(places)))

    @property
    def predicted(self) -> Array:
        """The linear model of section 3.1."""
        return self.places + self.settings.momentum * self.velocity

    def uncertainty(self, search: SearchSettings) -> Array:
        """(N,) how much farther than usual each neuron may be from where it is expected."""
        return np.minimum(search.widening * self.unseen, MAX_WIDENING)

    def stage_shift(self, candidates: Candidates) -> complex:
        """The move of the whole chain that puts most neurons on bright candidates."""
        jump, agreement = self.settings.jump, self.settings.agreement
        if not (jump and len(candidates)):
            return 0
        rows, offsets = candidates.nearest(self.predicted, MAX_VOTES)
        tries = np.append(0, offsets[np.abs(offsets) <= jump])
        apart = cdist(*(np.column_stack([z.real, z.imag]) for z in (offsets.ravel(), tries)))
        costs = (apart.reshape(*rows.shape, -1) / agreement) ** 2 / 2
        costs += np.log1p(HALF_VOTE / candidates.contrast[rows])[..., None]
        votes = np.exp(-costs.min(axis=1))  # of each neuron, for each try
        reluctance = JUMP_PENALTY * np.minimum(np.abs(tries) / (2 * agreement), 1)
        best = (votes.sum(axis=0) - reluctance).argmax()
        backed = offsets[np.arange(len(rows)), costs[..., best].argmin(axis=1)]
        # With no candidate near, the votes vanish and so does the shift.
        return votes[:, best] @ backed / (votes[:, best].sum() + 1e-2)

    def interpolate(self, expected: Array, found: Sightings) -> Array:
        """(N,) places as the neurons that are seen say: they all stray alike from `expected`."""
        seen, arc = found.seen, arc_lengths(expected)
        if not (self.settings.stiffness and seen.any()):
            return expected
        strayed = (found.places - expected)[seen]
        return expected + smooth_along(arc[seen], strayed, arc, self.settings.stiffness)

    def advance(self, shift: complex, found: Sightings) -> Self:
        seen = found.seen
        places = np.where(seen, found.places, self.interpolate(self.predicted + shift, found))
        velocity = places - self.places - shift
        if self.settings.stiffness:
            arc = arc_lengths(places)
            velocity = smooth_along(arc, velocity, arc, self.settings.stiffness)
        change = (seen[1:] & seen[:-1]) * (np.abs(np.diff(places)) - self.lengths)
        unseen = np.where(seen, UNCERTAINTY_DECAY * self.unseen, self.unseen + 1)
        lengths = self.lengths + LEARNING_RATE * change
        return replace(self, places=places, velocity=velocity, unseen=unseen, lengths=lengths)

    def correct(self, found: Sightings) -> Self:
        """With neurons put where a person says, and those that are not seen carried along."""
        places = np.where(found.seen, found.places, self.interpolate(self.places, found))
        return replace(self, places=places)
