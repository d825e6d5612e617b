"""Model-labelled tracks of plain nuclei, made without cender's detectors and trackers.

Volumes are registered by optical flow, nuclei are peaks of contrast in their mean, and the flow
carries each peak into every volume.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial.distance import cdist
from skimage.measure import block_reduce

from cender.benchmarks.real_head.optical_flow import carry, find_flow, warp
from cender.core.types import Array, VoxelSize

XYZ = ["x", "y", "z"]
BINNING = (1, 2, 2)  # for the flow only
SOFT_LIMIT = 3.0  # grey levels; brightness beyond it is compressed, so that dim nuclei count too
BLUR = 0.75  # µm, of the Laplacian of Gaussian
PLAIN_CONTRAST = 2.0  # grey levels, or five times the noise of one pixel of the restrained head
MIN_SEPARATION = 2.5  # µm; a large nucleus can have two peaks
MARGIN = 1.0  # µm; a centre nearer to a side of the field is out of view
MIN_SHARE_IN_VIEW = 0.5


def measure_contrast(volume: Array, voxel: VoxelSize) -> Array:
    """Return the Laplacian of Gaussian in grey levels: high in a nucleus, negative beside it."""
    sigmas = BLUR / np.array(voxel[::-1])
    blurred = ndimage.gaussian_filter(volume, sigmas, output=np.float32, mode="nearest")
    contrast = np.zeros_like(blurred)
    for axis, sigma in enumerate(sigmas):
        contrast += ndimage.correlate1d(blurred, sigma**2 * np.array([-1, 2, -1]), axis)
    return contrast


def _simplify(volume: Array) -> Array:
    """Bin the volume, and remove its background and its bleaching."""
    binned = block_reduce(volume.astype(np.float32), BINNING, np.mean)
    compressed = np.log1p(np.maximum(binned - np.median(binned), 0) / SOFT_LIMIT)
    return compressed / compressed.std()


def _register(volumes: Array, spacing: Array) -> Iterator[Array]:
    """Yield each volume's flow, from the mean of those before it."""
    total, flow = _simplify(volumes[0]), None
    count = np.ones_like(total)
    for volume in map(_simplify, volumes):
        flow = find_flow(total / count, volume, spacing, flow)
        warped, inside = warp(volume, flow, spacing)
        total, count = total + warped * inside, count + inside
        yield flow


def _average(volumes: Array, flows: list[Array], spacing: Array) -> Array:
    total, count = np.zeros((2, *volumes.shape[1:]), np.float32)
    for volume, flow in zip(volumes, flows, strict=True):
        warped, inside = warp(volume.astype(np.float32), flow, spacing)
        total, count = total + warped * inside, count + inside
    return total / count


def _find_peaks(contrast: Array, spacing: Array) -> Array:
    """Return the plain peaks in µm along z, y and x, each refined by a parabola on each axis."""
    highest = contrast == ndimage.maximum_filter(contrast, 3)
    peaks = np.argwhere(highest & (contrast >= PLAIN_CONTRAST))
    heights, padded, offsets = contrast[tuple(peaks.T)], np.pad(contrast, 1, "reflect"), []
    for step in np.eye(3, dtype=int):
        before, after = (padded[tuple((peaks + 1 + side * step).T)] for side in (-1, 1))
        offsets.append((after - before) / (2 * (2 * heights - before - after) + 1e-9))
    places = (peaks + np.column_stack(offsets)) * spacing
    beaten = (cdist(places, places) < MIN_SEPARATION) & (heights > heights[:, None])
    return places[~beaten.any(axis=1)]


def build_reference(volumes: Array, voxel: VoxelSize) -> tuple[pd.DataFrame, Array]:
    """Return t, id, x, y and z of the plain nuclei while in view, and the registered mean.

    `volumes` is (T, Z, Y, X), with rows and columns in multiples of 8. The mean has the posture of
    the first volume.
    """
    spacing = np.array(voxel[::-1])
    flows = list(_register(volumes, spacing * BINNING))
    mean = _average(volumes, flows, spacing)
    peaks = _find_peaks(measure_contrast(mean, voxel), spacing)
    corner = (np.array(BINNING) - 1) / 2 * spacing  # the centre of the first binned voxel
    tracks = corner + np.stack([carry(peaks - corner, flow, spacing * BINNING) for flow in flows])
    last = (np.array(mean.shape) - 1) * spacing
    tracks = tracks.clip(0, last)  # a nucleus just beyond the outer slices still shows in them
    in_view = ((tracks >= MARGIN) & (tracks <= last - MARGIN))[..., 1:].all(axis=2)
    kept = in_view.mean(axis=0) >= MIN_SHARE_IN_VIEW
    t, ids = np.nonzero(in_view[:, kept])
    table = pd.DataFrame(tracks[:, kept][t, ids, ::-1], columns=XYZ)
    return table.assign(t=t, id=ids)[["t", "id", *XYZ]], mean
