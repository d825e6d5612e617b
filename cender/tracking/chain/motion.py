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

MAX_WIDENING = 20.0  # µm
UNCERTAINTY_DECAY = 0.7  # share that is left after a frame in which the neuron is seen
LEARNING_RATE = 0.03  # of the links' typical lengths
HALF_VOTE = 20.0  # the contrast at which a candidate counts half
JUMP_PENALTY = 1.3  # votes that a jump costs, or a short chain would leap to brighter neurons
MAX_VOTES = 12  # candidates for each neuron


@dataclass(frozen=True)
class Sightings:
    points: Array  # (N,) x + iy; a neuron that is not seen is where it was expected
    confidence: Array  # (N,) 0 where it is not seen

    @property
    def seen(self) -> Array:
        return self.confidence > 0


@dataclass(frozen=True)
class Chain:
    settings: MotionSettings
    points: Array  # (N,) x + iy, in order
    velocity: Array  # (N,) per frame, without the stage's
    unseen: Array  # (N,) frames for which each was not seen; it decays once it is seen again
    lengths: Array  # (N - 1,) the links' typical lengths

    @classmethod
    def from_marks(cls, points: Array, settings: MotionSettings) -> Self:
        # Marks are rough, and say nothing of the velocity.
        unseen = np.ones(len(points))
        return cls(settings, points, np.zeros_like(points), unseen, np.abs(np.diff(points)))

    @property
    def predicted(self) -> Array:
        """The linear model of section 3.1."""
        return self.points + self.settings.momentum * self.velocity

    def uncertainty(self, search: SearchSettings) -> Array:
        """(N,) how much farther than usual each neuron may be from where it is expected."""
        return np.minimum(search.widening * self.unseen, MAX_WIDENING)

    def estimate_stage_shift(self, candidates: Candidates) -> complex:
        """Find the move of the whole chain that puts most neurons on bright candidates."""
        jump, agreement = self.settings.jump, self.settings.agreement
        if not (jump and len(candidates)):
            return 0
        rows, offsets = candidates.nearest(self.predicted, MAX_VOTES)
        shifts = np.append(0, offsets[np.abs(offsets) <= jump])
        apart = cdist(*(np.column_stack([z.real, z.imag]) for z in (offsets.ravel(), shifts)))
        costs = (apart.reshape(*rows.shape, -1) / agreement) ** 2 / 2
        costs += np.log1p(HALF_VOTE / candidates.contrast[rows])[..., None]
        votes = np.exp(-costs.min(axis=1))  # of each neuron, for each shift
        penalty = JUMP_PENALTY * np.minimum(np.abs(shifts) / (2 * agreement), 1)
        best = (votes.sum(axis=0) - penalty).argmax()
        supported = offsets[np.arange(len(rows)), costs[..., best].argmin(axis=1)]
        # With no candidate near, the votes vanish and so does the shift.
        return votes[:, best] @ supported / (votes[:, best].sum() + 1e-2)

    def interpolate(self, expected: Array, found: Sightings) -> Array:
        """Predict all (N,) points from how far those that are seen lie from `expected`."""
        seen, arc = found.seen, arc_lengths(expected)
        if not (self.settings.stiffness and seen.any()):
            return expected
        offsets = (found.points - expected)[seen]
        return expected + smooth_along(arc[seen], offsets, arc, self.settings.stiffness)

    def advance(self, shift: complex, found: Sightings) -> Self:
        seen = found.seen
        points = np.where(seen, found.points, self.interpolate(self.predicted + shift, found))
        velocity = points - self.points - shift
        if self.settings.stiffness:
            arc = arc_lengths(points)
            velocity = smooth_along(arc, velocity, arc, self.settings.stiffness)
        change = (seen[1:] & seen[:-1]) * (np.abs(np.diff(points)) - self.lengths)
        unseen = np.where(seen, UNCERTAINTY_DECAY * self.unseen, self.unseen + 1)
        lengths = self.lengths + LEARNING_RATE * change
        return replace(self, points=points, velocity=velocity, unseen=unseen, lengths=lengths)

    def correct(self, found: Sightings) -> Self:
        """Put neurons where a person says, and carry along those that are not seen."""
        points = np.where(found.seen, found.points, self.interpolate(self.points, found))
        return replace(self, points=points)
