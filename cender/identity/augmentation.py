"""Other postures and detection errors that a labelled volume could have had."""

import numpy as np
from scipy.spatial.distance import cdist

from cender.core.types import UNKNOWN, Array, Points
from cender.geometry.midline import bend, roll, straighten

AFFINE_JITTER = 0.04
ROLL = 0.12  # radians
BUMPS, BUMP_HEIGHT, BUMP_WIDTH = 6, 1.5, 18.0
CURVATURE = 0.007  # per µm
NOISE = 0.5
MOST_MISSED, MOST_SPURIOUS = 0.16, 0.06


def perturbed(points: Points, rng: np.random.Generator) -> Points:
    """A warped copy, less some neurons and plus some unlabelled ones. Regions are left out."""
    body = roll(straighten(points.positions), rng.normal(0, ROLL))
    body = body @ (
        np.eye(3) + rng.normal(0, AFFINE_JITTER, (3, 3)) * [[1, 0.5, 0.5], [1] * 3, [1] * 3]
    )
    centres = body[rng.integers(len(body), size=BUMPS)]
    reach = np.exp(-cdist(body, centres, "sqeuclidean") / (2 * BUMP_WIDTH**2))
    body += reach @ rng.normal(0, BUMP_HEIGHT, (BUMPS, 3)) + rng.normal(0, NOISE, body.shape)
    body = _bent(body, rng)

    kept = rng.random(len(body)) >= rng.uniform(0, MOST_MISSED)
    kept[rng.integers(len(body))] = True
    beside = body[rng.random(len(body)) < rng.uniform(0, MOST_SPURIOUS)]
    spurious = beside + rng.normal(0, 1, beside.shape) * rng.choice([2.5, 8], (len(beside), 1))
    ids = np.concatenate([points.ids[kept], np.full(len(spurious), UNKNOWN)])
    return Points(np.vstack([body[kept], spurious]), ids)


def _bent(body: Array, rng: np.random.Generator) -> Array:
    arc = np.linspace(body[:, 0].min() - 1, body[:, 0].max() + 1, 48)
    even, uneven = rng.normal(0, CURVATURE, 2)
    return bend(body, arc, even * arc + uneven * arc**2 / np.ptp(arc))
