"""Simulated points tables, for trackers: the true centres with a detector's errors."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cender.core.types import UNKNOWN, Points

MISSED, SPURIOUS = 0.07, 0.03
NOISE = (0.3, 0.3, 0.5)  # µm


def detections(truths: Sequence[Points], seed: int) -> pd.DataFrame:
    """A points table with a volume for each truth, its rows in random order."""
    rng, blocks = np.random.default_rng(seed), []
    for t, truth in enumerate(truths):
        found = rng.random(len(truth)) >= MISSED
        beside = truth.positions[rng.random(len(truth)) < SPURIOUS]
        spurious = beside + rng.normal(0, 4, beside.shape)
        positions = np.vstack([rng.normal(truth.positions[found], NOISE), spurious])
        ids = np.append(truth.ids[found], np.full(len(spurious), UNKNOWN))
        blocks.append(rng.permutation(np.column_stack([np.full(len(ids), t), ids, positions])))
    table = pd.DataFrame(np.vstack(blocks).round(3), columns=["t", "id", "x", "y", "z"])
    return table.astype({"t": np.int64, "id": np.int64})
