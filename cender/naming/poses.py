"""Scoring how a straightened head lies in the atlas, and searching for its best poses."""

from dataclasses import dataclass

import numpy as np

from cender.core.types import Array
from cender.geometry.affine import apply_affine, fit_similarity
from cender.geometry.assignment import match_by_gain
from cender.geometry.midline import list_orientations
from cender.naming.alignment import MIN_SHARED
from cender.naming.atlas import Atlas
from cender.naming.variation import CellDistributions, robust_weights

OUTLIER_LOG_DENSITY = -11.5  # per µm³, of nuclei that are none of the atlas's cells
IMPOSSIBLE_LOG_ODDS = -1e3
ROLLS, REFINED_POSES, COARSE_MODES = 8, 4, 15
FIRST_BLURS, LATER_BLURS = (8, 6, 4, 3), (4, 3, 2, 2, 1, 0)  # µm, at each step
REFLECTION_PENALTY = 1e4
MANY_GIVEN = 30  # names, which fix the pose without a search
MIN_POSE_DISTANCE = 7.0  # µm between the same nuclei, beyond which two poses are different answers


def force_given(log_odds: Array, given: Array) -> Array:
    """Rule out every rival of the given pairs. `given` has each nucleus's cell, or -1."""
    rows = np.flatnonzero(given >= 0)
    if not len(rows):
        return log_odds
    forced = log_odds.copy()
    forced[rows] = forced[:, given[rows]] = IMPOSSIBLE_LOG_ODDS
    forced[rows, given[rows]] = log_odds[rows, given[rows]] + 30
    return forced


def score_match(log_odds: Array, positions: Array) -> float:
    """Return the best match's log likelihood, corrected so that shrinking does not raise it."""
    gains = log_odds + 2
    rows, columns = match_by_gain(gains)
    return float(gains[rows, columns].sum() + 1.5 * len(positions) * np.log(positions.var(0).sum()))


def average_by_cell(weights: Array, values: Array) -> tuple[Array, Array]:
    """Return each cell's mean of the nuclei's values under (N, K) weights, and its total weight."""
    totals = weights.sum(axis=0) + 1e-12
    return weights.T @ values / totals[:, None], totals


@dataclass(frozen=True)
class Pose:
    positions: Array  # (N, 3) the nuclei in the atlas's frame
    cells: Array  # (K, 3) the atlas, deformed towards them
    shares: Array  # (N, K) roughly, the probability of each pair
    score: float

    def differs_from(self, other: "Pose") -> bool:
        distances = np.linalg.norm(self.positions - other.positions, axis=1)
        return bool(distances.mean() > MIN_POSE_DISTANCE)


def _sinkhorn(odds: Array) -> Array:
    """Scale rows and columns in turn, with slack for nuclei and cells that stay unmatched."""
    columns = np.ones(odds.shape[1])
    for _ in range(4):
        rows = 1 / (0.1 + odds @ columns)
        columns = 1 / (1 + rows @ odds)
    return odds * rows[:, None] * columns


class PoseSearch:
    """`hints` are the (N, K) log odds apart from position. `given` has a nucleus's cell, or -1."""

    def __init__(self, atlas: Atlas, hints: Array, given: Array) -> None:
        self._atlas, self._given = atlas, given
        self._model = atlas.positions.truncate(COARSE_MODES)
        self._hints = hints - OUTLIER_LOG_DENSITY

    def _log_odds(self, expected: CellDistributions, squares: Array) -> Array:
        return force_given(expected.log_density(squares) + self._hints, self._given)

    def _refine(self, positions: Array, cells: Array, blurs: tuple[int, ...]) -> Pose:
        model = self._model
        for blur in blurs:
            expected = CellDistributions(cells, model.noise).widen(blur**2)
            squares = expected.squared_distances(positions)
            shares = _sinkhorn(np.exp(self._log_odds(expected, squares)))
            means, weights = average_by_cell(shares * robust_weights(squares), positions)
            move = fit_similarity(means, model.mean, weights)
            positions = apply_affine(move, positions)
            cells = model.denoise(apply_affine(move, means), weights * 5 / (5 + blur**2))
        expected = CellDistributions(cells, model.noise)
        log_odds = self._log_odds(expected, expected.squared_distances(positions))
        # Enough squeezing turns the atlas inside out, and would pass off a mirror image as a fit.
        stretch = np.linalg.lstsq(model.mean - model.mean.mean(axis=0), cells)[0]
        penalty = REFLECTION_PENALTY * (np.linalg.det(stretch) < 0)
        return Pose(positions, cells, shares, score_match(log_odds, positions) - penalty)

    def _make_starts(self, straight: Array, partial: bool) -> list[Array]:
        cells, shares = self._model.mean, self._atlas.shares / self._atlas.shares.sum()
        centre = shares @ cells
        spread = np.sqrt(shares @ (cells - centre) ** 2)
        places = [(float(np.linalg.norm(spread) / np.linalg.norm(straight.std(axis=0))), centre)]
        if partial:
            places = [(1.0, centre + spread * [step, 0, 0]) for step in (-0.6, 0, 0.6)]
        turned = list_orientations(straight, ROLLS)
        starts = [scale * body + place for scale, place in places for body in turned]
        if (known := self._given >= 0).sum() >= MIN_SHARED:
            pairs = straight[known], cells[self._given[known]]
            starts.append(apply_affine(fit_similarity(*pairs, np.ones(known.sum())), straight))
        return starts[-1:] if known.sum() >= MANY_GIVEN else starts

    def find_poses(self, straight: Array, partial: bool = False) -> list[Pose]:
        """Return the most promising poses. A `partial` head keeps its size, and is slid along x."""
        starts = self._make_starts(straight, partial)
        tried = [self._refine(start, self._model.mean, FIRST_BLURS) for start in starts]
        best = select_distinct(tried, REFINED_POSES)
        return [self._refine(pose.positions, pose.cells, LATER_BLURS) for pose in best]


def select_distinct(poses: list[Pose], count: int) -> list[Pose]:
    """Return up to `count` of the best poses, each of which differs from every better one."""
    kept: list[Pose] = []
    for pose in sorted(poses, key=lambda pose: -pose.score):
        if kept and (len(kept) == count or pose.score < kept[0].score - REFLECTION_PENALTY / 2):
            break
        if all(pose.differs_from(better) for better in kept):
            kept.append(pose)
    return kept
