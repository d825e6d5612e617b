"""From a network's own scores to chances, and the threshold that those call for."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import expit, logit

from cender.core.types import Array
from cender.geometry.assignment import match_by_gain

MATCH_RADIUS = 3.0  # µm from a centre to its label
SUREST = 0.999  # the votes for a nucleus can add up to 1, which has no log odds
PRIOR_WEIGHT = 5.0  # holds a fit to a few labels near the calibration that it starts from
MIN_SLOPE = 0.2  # so that a higher score always stays higher
MIN_THRESHOLD = 0.2


class Calibration(NamedTuple):
    """A straight line between log odds (Platt 1999). The default leaves scores as they are."""

    slope: float = 1.0
    shift: float = 0.0

    def __call__(self, scores: Array) -> Array:
        if self == Calibration():
            return scores.clip(max=1)
        return expit(self.slope * logit(scores.clip(max=SUREST)) + self.shift)

    def invert(self, chance: float) -> float:
        return float(expit((logit(chance) - self.shift) / self.slope))


class Marks(NamedTuple):
    """A detector's candidates in labelled volumes, down to unlikely ones."""

    scores: Array  # (N,) before calibration
    hits: Array  # (N,) whether each matches a label that the better ones leave over
    labels: int

    @classmethod
    def match(cls, positions: Array, scores: Array, labels: Array) -> Self:
        """With the scores as gains, the marks above any threshold match as many as they can."""
        is_near = cdist(positions, labels) <= MATCH_RADIUS
        rows, _ = match_by_gain(is_near * scores[:, None])
        return cls(scores, np.isin(np.arange(len(scores)), rows), len(labels))

    @classmethod
    def join(cls, parts: Sequence["Marks"]) -> Self:
        scores, hits, labels = zip(*parts, strict=True)
        return cls(np.concatenate(scores), np.concatenate(hits), sum(labels))

    def measure_f1(self, calibration: Calibration, threshold: float) -> float:
        kept = calibration(self.scores) >= threshold
        return float(2 * self.hits[kept].sum() / max(kept.sum() + self.labels, 1))


def fit_calibration(marks: Marks, start: Calibration) -> Calibration:
    log_odds = logit(marks.scores.clip(1 - SUREST, SUREST))

    def cost(line: Array) -> float:
        fitted = line[0] * log_odds + line[1]
        surprise = np.logaddexp(0, np.where(marks.hits, -fitted, fitted)).sum()
        return surprise + PRIOR_WEIGHT * ((line - start) ** 2).sum() / 2

    return Calibration(*minimize(cost, start, bounds=[(MIN_SLOPE, None), (None, None)]).x.tolist())


def choose_threshold(marks: Marks, calibration: Calibration) -> float:
    """Return half of the F1, since a mark raises F1 if its chance is above that.

    See Lipton et al. 2014, arXiv:1402.1892. It is steadier than the best of a few trials.
    """
    return round(max(marks.measure_f1(calibration, 0.5) / 2, MIN_THRESHOLD), 2)
