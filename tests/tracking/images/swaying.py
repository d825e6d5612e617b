"""A small head that bends, turns and drifts, with exact truth."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from cender.core.types import VoxelSize
from tests.helpers import blobs, turned

VOXEL, SHAPE, XYZ = VoxelSize(0.45, 0.45, 1.5), (8, 80, 140), ["x", "y", "z"]
VOLUMES, NUCLEI, NOISE = 12, 27, 12.0
_rng = np.random.default_rng(1)
BODY = np.array([[5.2 * (i // 3 - 4), 5.2 * (i % 3 - 1), 0] for i in range(NUCLEI)])
BODY += _rng.uniform(-1, 1, BODY.shape) * [0.9, 0.9, 2]
HEIGHTS = _rng.uniform(300, 700, NUCLEI)


def posture(t):
    bent = BODY + 0.005 * np.sin(0.9 * t) * BODY[:, :1] ** 2 * [0, 1, 0]
    return turned(bent, 0.12 * np.cos(1.3 * t)) + np.array([31 + 2 * np.sin(t), 18, 5.25])


def film(postures, heights=HEIGHTS):
    """A (T, 1, Z, Y, X) recording. `heights` may differ between volumes."""
    heights = np.broadcast_to(heights, (len(postures), len(postures[0])))
    clean = [blobs(SHAPE, *pair, VOXEL, 1.0) for pair in zip(postures, heights, strict=True)]
    return np.random.default_rng(2).normal(clean, NOISE)[:, None].astype(np.float32)


def tabulate(postures):
    frames = [pd.DataFrame(points, columns=XYZ) for points in postures]
    return pd.concat(frames, keys=range(len(frames)), names=["t", "id"]).reset_index()


@cache
def scene():
    """The recording and its truth, which tests must not change."""
    postures = [posture(t) for t in range(VOLUMES)]
    return film(postures), tabulate(postures)


def ids_on(neurons, truth, radius=0.6):
    """A (volume, true id) table of the id that is on each nucleus; -1 where there is none."""
    found = []
    for t, nuclei in truth.groupby("t"):
        rows = neurons[(neurons["t"] == t) & (neurons["id"] >= 0)]
        gaps = np.column_stack([cdist(nuclei[XYZ], rows[XYZ]), np.full(len(nuclei), radius)])
        found.append(
            pd.Series(np.append(rows["id"], -1)[gaps.argmin(axis=1)], nuclei["id"], name=t)
        )
    return pd.DataFrame(found)


def followed(neurons, truth, radius=0.6):
    """The true ids of the nuclei that have one and the same id in every volume."""
    ids = ids_on(neurons, truth, radius)
    return set(ids.columns[(ids.nunique() == 1) & (ids.min() >= 0)])
