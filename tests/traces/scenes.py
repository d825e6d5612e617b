"""Small recordings whose every nucleus is known."""

import numpy as np
import pandas as pd

import cender
from cender.geometry.affine import IDENTITY, apply_affine
from tests.helpers import VOXEL, blobs

SHAPE = (7, 50, 60)
CENTRE = np.array([8.0, 7.0, 4.2])


def table(centres, volumes, ids=None):
    ids = range(len(centres)) if ids is None else ids
    rows = [(t, id, *at) for t in range(volumes) for id, at in zip(ids, centres, strict=True)]
    return pd.DataFrame(rows, columns=["t", "id", *"xyz"])


def movie(centres, red, green, shape=SHAPE, transform=IDENTITY, noise=0.0, voxel=VOXEL, sigma=0.9):
    """`red` and `green` are peaks by volume and nucleus."""
    centres = np.reshape(centres, (-1, 3))
    channels = []
    for places, heights in zip(
        (centres, apply_affine(transform, centres)), np.broadcast_arrays(red, green), strict=True
    ):
        each = [blobs(shape, [place], 1.0, voxel, sigma, offset=0.0) for place in places]
        channels.append(100 + np.tensordot(heights.reshape(-1, len(centres)), each, 1))
    return np.random.default_rng(0).normal(np.stack(channels, axis=1), noise)


def extracted(recording, neurons, voxel=VOXEL, **traces):
    return cender.extract(recording, neurons=neurons, voxel_size=voxel, traces=traces)


def change(values):
    return values / np.percentile(values, 20, axis=0) - 1


def scattered(count, rng, corner=(36, 22, 7), margin=(7, 7, 2.5)):
    """Centres at least 4 µm apart."""
    centres = []
    while len(centres) < count:
        centre = rng.uniform(margin, corner)
        if all(np.linalg.norm(centre - other) > 4 for other in centres):
            centres.append(centre)
    return np.array(centres)
