import numpy as np

from cender.core.types import Points, VoxelSize
from cender.tracking.base import Frame, Optics
from cender.tracking.chain.tracker import ChainTracker
from tests.helpers import blobs

PIXEL = VoxelSize(2.0, 2.0, 2.0)
ROW = np.array([40, 64, 78, 110, 131, 160]) + 1j * np.array([50, 53, 54, 54, 52, 47])
AS_PUBLISHED = {
    "motion": {"momentum": 0.5, "jump": 0, "stiffness": 0},
    "triplets": {"jitter": 0, "sigma_rest": None, "stray": None, "faint": 0, "missing": None},
}


def changed(settings, **changes):
    values = settings.model_dump()
    for key, value in changes.items():
        values[key] = values[key] | value if isinstance(value, dict) else value
    return type(settings)(**values)


def points(places, ids=None):
    positions = np.column_stack([places.real, places.imag, np.zeros(len(places))])
    return Points(positions, np.arange(len(places)) if ids is None else np.array(ids))


def picture(places, heights=300.0, seed=0, voxel=PIXEL):
    shape = (1, round(120 / voxel.y), round(240 / voxel.x))
    light = blobs(shape, points(places).positions, heights, voxel, sigma=2.5)
    return np.random.default_rng(seed).normal(light, 5)


def follow(settings, images, marks):
    """`marks` are by frame."""
    frames = (Frame([image], marks.get(t)) for t, image in enumerate(images))
    return list(ChainTracker(settings).follow(frames, Optics(PIXEL, None, None)))


def places_of(found):
    return found.points.positions[:, :2] @ [1, 1j]
