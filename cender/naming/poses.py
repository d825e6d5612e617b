"""Finding how a straightened head lies in the atlas, from many starts."""

from dataclasses import dataclass

import numpy as np

from cender.core.types import Array
from cender.geometry.affine import applied, similarity
from cender.geometry.midline import HALF_TURN, roll
from cender.naming.atlas import Atlas
from cender.naming.evidence import STRAY, cell_means, support, with_given
from cender.naming.heads import MIRROR
from cender.naming.superposing import FEWEST_SHARED
from cender.naming.variation import Expected, trust

ROLLS, FOLLOWED, COARSE_MODES = 8, 4, 15
FIRST_BLURS, LATER_BLURS = (8, 6, 4, 3), (4, 3, 2, 2, 1, 0)  # µm, at each step
INSIDE_OUT = 1e4
APART = 7.0  # µm between the same nuclei, beyond which two poses are different answers


@dataclass(frozen=True)
class Pose:
    positions: Array  # (N, 3) the nuclei in the atlas's frame
    cells: Array  # (K, 3) the atlas, deformed towards them
    shares: Array  # (N, K) roughly, the probability of each pair
    support: float

    def differs_from(self, other: "Pose") -> bool:
        return bool(np.linalg.norm(self.positions - other.positions, axis=1).mean() > APART)


def _balanced(odds: Array) -> Array:
    """Sinkhorn's scaling, with slack for nuclei and cells that stay unmatched."""
    columns = np.ones(odds.shape[1])
    for _ in range(4):
        rows = 1 / (0.1 + odds @ columns)
        columns = 1 / (1 + rows @ odds)
    return odds * rows[:, None] * columns


class Search:
    """`hints` are the (N, K) log odds apart from position. `given` has a nucleus's cell, or -1."""

    def __init__(self, atlas: Atlas, hints: Array, given: Array) -> None:
        self._atlas, self._given = atlas, given
        self._model, self._hints = atlas.positions.coarse(COARSE_MODES), hints - STRAY

    def _log_odds(self, expected: Expected, squares: Array) -> Array:
        return with_given(expected.log_density(squares) + self._hints, self._given)

    def _settled(self, positions: Array, cells: Array, blurs: tuple[int, ...]) -> Pose:
        model = self._model
        for blur in blurs:
            expected = Expected(cells, model.noise).widened(blur**2)
            squares = expected.squares(positions)
            shares = _balanced(np.exp(self._log_odds(expected, squares)))
            means, weights = cell_means(shares * trust(squares), positions)
            move = similarity(means, model.mean, weights)
            positions = applied(move, positions)
            cells = model.fitted(applied(move, means), weights * 5 / (5 + blur**2))
        expected = Expected(cells, model.noise)
        log_odds = self._log_odds(expected, expected.squares(positions))
        # Enough squeezing turns the atlas inside out, and would pass off a mirror image as a fit.
        stretch = np.linalg.lstsq(model.mean - model.mean.mean(axis=0), cells)[0]
        penalty = INSIDE_OUT * (np.linalg.det(stretch) < 0)
        return Pose(positions, cells, shares, support(log_odds, positions) - penalty)

    def _starts(self, straight: Array, partial: bool) -> list[Array]:
        cells, shares = self._model.mean, self._atlas.shares / self._atlas.shares.sum()
        centre = shares @ cells
        spread = np.sqrt(shares @ (cells - centre) ** 2)
        places = [(float(np.linalg.norm(spread) / np.linalg.norm(straight.std(axis=0))), centre)]
        if partial:
            places = [(1.0, centre + spread * [step, 0, 0]) for step in (-0.6, 0, 0.6)]
        starts = [
            scale * roll(straight * heading, angle) + place
            for scale, place in places
            for heading in (1, HALF_TURN)
            for angle in np.arange(ROLLS) * 2 * np.pi / ROLLS
        ]
        if (known := self._given >= 0).sum() >= FEWEST_SHARED:
            pairs = straight[known], cells[self._given[known]]
            starts.append(applied(similarity(*pairs, np.ones(known.sum())), straight))
        return starts

    def reflected(self, pose: Pose) -> Pose:
        """With left and right exchanged."""
        return self._settled(pose.positions * MIRROR, self._model.mean, LATER_BLURS)

    def poses(self, straight: Array, partial: bool = False) -> list[Pose]:
        """The most promising ones. A `partial` head keeps its size, and is tried at both ends."""
        starts = self._starts(straight, partial)
        tried = [self._settled(start, self._model.mean, FIRST_BLURS) for start in starts]
        return [
            self._settled(it.positions, it.cells, LATER_BLURS) for it in distinct(tried, FOLLOWED)
        ]


def distinct(poses: list[Pose], count: int) -> list[Pose]:
    """The best poses that differ from every better one."""
    kept: list[Pose] = []
    for pose in sorted(poses, key=lambda it: -it.support):
        if kept and (len(kept) == count or pose.support < kept[0].support - INSIDE_OUT / 2):
            break
        if all(pose.differs_from(better) for better in kept):
            kept.append(pose)
    return kept
