"""How far each nucleus has moved since the last volume, before any is fitted."""

import numpy as np
from scipy.spatial.distance import cdist

from cender.core.types import Array
from cender.detection.classical.alignment import plane_shift, spots_of
from cender.trackers.mixture.settings import MixtureSettings
from cender.trackers.mixture.view import View

# The reach of a part that moves as one. It is short in depth, since slices are taken in turn.
PART = np.array([8.0, 8.0, 4.0])
SAMPLES = 1.4 * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])  # µm around each nucleus
RELUCTANCE = 0.3  # share by which the misfit of the farthest shift is raised


def _local(
    before: Array, after: Array, view: View, places: Array, whole: Array, most: float
) -> Array:
    """(N, 2) pixels: the shift near `whole` that best suits each place and its neighbours."""
    pixel, last = np.array(view.voxel[:2]), np.array(before.shape[::-1]) - 1
    reach = np.ceil(most / pixel).astype(int)
    tries = np.indices(2 * reach + 1).reshape(2, -1).T - reach
    inside = places - view.origin
    slices = np.rint(inside[:, 2] / view.voxel.z).clip(0, last[2]).astype(int)[:, None, None]
    samples = np.rint((inside[:, None, :2] + SAMPLES) / pixel).astype(int)[:, :, None]

    def light(spots: Array, pixels: Array) -> Array:
        return spots[slices, pixels[..., 1].clip(0, last[1]), pixels[..., 0].clip(0, last[0])]

    moved = np.rint(whole).astype(int) + tries
    misfits = ((light(after, samples + moved) - light(before, samples)) ** 2).sum(axis=1)
    pooled = np.exp(-cdist(places / PART, places / PART, "sqeuclidean") / 2) @ misfits
    pooled = (pooled + 1e-30) * (1 + RELUCTANCE * ((tries / reach) ** 2).sum(axis=1))
    return moved[pooled.argmin(axis=1)]


def shifts(before: View, after: View, places: Array, settings: MixtureSettings) -> Array:
    """(N, 3) µm. Both views show the same part of the field, and the places are those `before`."""
    first, second = (spots_of(view.image, view.voxel, 0) for view in (before, after))
    pixels = np.zeros(2)
    if settings.alignment.enabled:
        reach = int(np.ceil(settings.alignment.max_shift / min(after.voxel[:2]))) + 1
        pixels = plane_shift(first.max(axis=0), second.max(axis=0), reach, settings.alignment)
    if settings.local_shift:
        pixels = _local(first, second, after, places, pixels, settings.local_shift)
    across = np.broadcast_to(pixels * after.voxel[:2], (len(places), 2))
    return np.pad(across, ((0, 0), (0, 1)))
