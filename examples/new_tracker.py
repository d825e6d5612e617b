"""A new tracker, which `cender benchmark` compares with the built-in ones.

python examples/new_tracker.py [--quick]
"""

import sys
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import cender
from cender import nn


class FeatureMatcher(nn.Tracker):
    """Matches each volume to the fullest one, by the recognizer's features alone."""

    def __init__(self, temperature: float) -> None:
        self.temperature = temperature

    def identify(self, input: nn.TrackingInput) -> list[nn.Identities]:
        features = [nn.build_features(points) for points in input.volumes.values()]
        template = max(features, key=lambda headings: headings.shape[1])[0]
        return [self.match(headings, template) for headings in features]

    def match(self, headings: np.ndarray, template: np.ndarray) -> nn.Identities:
        # The nose may be at either end, so there are features for both headings.
        costs = [cdist(features, template, "sqeuclidean") for features in headings]
        cost = min(costs, key=lambda cost: cost.min(axis=1).sum())
        rows, ids = linear_sum_assignment(cost)
        odds = np.exp((cost.min(axis=1, keepdims=True) - cost) / self.temperature)
        return nn.Identities(ids, confidence=odds[rows, ids] / odds.sum(axis=1))


if __name__ == "__main__":
    page = cender.benchmark(
        config=Path(__file__).with_suffix(".yaml"),
        parts="trackers-simulated",
        quick="--quick" in sys.argv,
        out="out/new_tracker",
        overwrite=True,
    )
    print(f"The comparison is in {page}.")
