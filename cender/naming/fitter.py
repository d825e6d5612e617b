"""The best match of a head to an atlas, and how far it can be believed."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from cender.core.types import Array
from cender.geometry.midline import straighten_in_any_plane
from cender.naming.atlas import Atlas
from cender.naming.matching import Match, colour_odds, matched
from cender.naming.poses import Pose, Search, distinct

COMPARED = 3  # poses
# By luck, the best pose of a shapeless cloud leads the next by up to about this log likelihood:
# so much, and so much more for each nucleus.
LUCKY_LEAD, LEAD_SPREAD = (6.0, 0.25), (3.0, 0.04)
LUCKY_FIT, FIT_SPREAD = 2.6, 0.25
CONVINCING = 0.95


@dataclass(frozen=True)
class Fit:
    match: Match
    pose: Pose
    belief: float  # that the cloud is such a head, and lies this way


class Fitter:
    """`colours` are levels. `given` has each nucleus's row in the atlas, or -1."""

    def __init__(self, atlas: Atlas, colours: Array | None, given: Array) -> None:
        self._atlas, self._colours, self._given = atlas, colours, given
        hints = np.tile(np.log(atlas.shares), (len(given), 1))
        if atlas.colours and colours is not None:
            hints += colour_odds(atlas.colours.prior(), colours)[0]
        self._search = Search(atlas, hints, given)

    def _matched(self, pose: Pose) -> Match:
        return matched(self._atlas, pose, self._colours, self._given)

    def _best(self, poses: list[Pose]) -> Fit:
        tried = [(self._matched(pose), pose) for pose in distinct(poses, COMPARED)]
        (best, pose), *others = sorted(tried, key=lambda pair: -pair[0].support)
        rivals = [match.support for match, _ in others if not best.agrees_with(match)]
        lead, count = best.support - max(rivals, default=-np.inf), (1, len(self._given))
        belief = expit((lead - np.dot(LUCKY_LEAD, count)) / np.dot(LEAD_SPREAD, count))
        return Fit(best, pose, float(belief * expit((best.position_fit - LUCKY_FIT) / FIT_SPREAD)))

    def fit(self, positions: Array) -> Fit:
        """If it does not convince as a whole head, it is tried as a part of one too."""
        straight = straighten_in_any_plane(positions)
        poses = self._search.poses(straight)
        fit = self._best(poses)
        if fit.belief < CONVINCING:
            return self._best(poses + self._search.poses(straight, partial=True))
        return fit

    def lead_of_mirror(self, fit: Fit) -> float:
        """In log likelihood. A head is nearly symmetric, so its mirror image lies the same way."""
        return self._matched(self._search.reflected(fit.pose)).support - fit.match.support
