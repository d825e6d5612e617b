"""Made-up heads, drawn from the shipped atlas. They test the workings, not the accuracy."""

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from cender.inputs.atlas import shipped_atlas
from cender.simulation.animal import CONTACT_DISTANCE, push_apart

XYZ, RGB = ["x", "y", "z"], ["r", "g", "b"]


def _draw(variation, rng, size):
    shared = variation.modes @ rng.normal(size=variation.modes.shape[2])
    own = np.linalg.cholesky(variation.noise) @ rng.normal(size=(len(shared), 3, 1))
    return variation.mean + size * (shared + own[..., 0])


def draw_head(seed, count=150, turned=True):
    """A table of name, x, y, z, r, g, b."""
    atlas, rng = shipped_atlas(), np.random.default_rng(seed)
    rows = rng.choice(len(atlas), count, replace=False, p=atlas.shares / atlas.shares.sum())
    positions = push_apart(_draw(atlas.positions, rng, 0.6)[rows], CONTACT_DISTANCE, 8)
    if turned:
        positions = Rotation.random(random_state=seed).apply(positions) + rng.uniform(60, 90, 3)
    table = pd.DataFrame(positions.round(2), columns=XYZ)
    table[RGB] = (100 + 40 * np.exp(4 * _draw(atlas.colours, rng, 0.6)[rows])).round()
    table.insert(0, "name", atlas.names[rows])
    return table


def share_correct(named, truth):
    return (named["name"].to_numpy(object) == truth["name"].to_numpy(object)).mean()
