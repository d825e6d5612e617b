"""Fitting the centres and sizes of blobs, and separating each one's light from the others'."""

from dataclasses import replace

import numpy as np
import torch
from scipy.spatial import KDTree

from cender.core.types import Array, VoxelSize
from cender.traces import compiled_fits, tensor_fits
from cender.traces.blobs import Blobs, PatchModel, build_patch_models
from cender.traces.peaks import find_peaks

NEIGHBOUR_RANGE = (2.0, 5.0)  # sigmas: nearer is the nucleus itself; farther adds no light to it
# For the centre along x, y, z, in sigmas; then for the logarithm of each sigma.
MAX_STEP = np.repeat([0.5, 0.2], 3)


def _find_unlisted_peaks(volume: Array, voxel: VoxelSize, listed: Blobs) -> Array:
    """Find other peaks, such as cells or granules, whose light may reach the listed blobs."""
    crop, corner = listed.crop(volume, voxel, (NEIGHBOUR_RANGE[1] + 3) * listed.typical)
    if not crop.size:
        return np.empty((0, 3))
    found = find_peaks(crop, voxel, listed.typical) + corner
    distances, _ = KDTree(listed.centres / listed.typical).query(found / listed.typical)
    return found[(distances > NEIGHBOUR_RANGE[0]) & (distances < NEIGHBOUR_RANGE[1])]


def refine_blobs(
    volume: Array, voxel: VoxelSize, blobs: Blobs, rows: Array, gpu: torch.device | None = None
) -> Blobs:
    """Take one Gauss-Newton step for the centres and sizes in `rows`. Faint ones hardly change."""
    centres, sigmas = blobs.centres.copy(), blobs.sigmas.copy()
    for batch, model in build_patch_models(volume, voxel, blobs, rows):
        if gpu:
            step = tensor_fits.step_blobs(model, gpu)
        else:
            step = compiled_fits.step_blobs(*model.to_arguments())
        step = step.clip(-MAX_STEP, MAX_STEP)
        centres[batch] += sigmas[batch] * step[:, :3]
        sigmas[batch] *= np.exp(step[:, 3:])
    return replace(blobs, centres=centres, sigmas=sigmas)


def fit_with_neighbours(
    volume: Array,
    voxel: VoxelSize,
    listed: Blobs,
    keep_listed: bool = False,
    gpu: torch.device | None = None,
) -> Blobs:
    """Fit the listed blobs and the peaks around them. The listed ones come first."""
    blobs = listed.extend(_find_unlisted_peaks(volume, voxel, listed))
    rows = np.arange(len(listed) if keep_listed else 0, len(blobs))
    for _ in range(2):
        before, blobs = blobs, refine_blobs(volume, voxel, blobs, rows, gpu)
        # A detector's centres need one step; clicked ones, and bright neighbours, may need more.
        moved = np.linalg.norm((blobs.centres - before.centres) / blobs.typical, axis=1)
        rows = np.flatnonzero(moved > 0.2)
    return blobs


def unmix(model: PatchModel, masks: Array, gpu: torch.device | None) -> tuple[Array, Array, Array]:
    """Return each blob's peak, its standard error, and the mean of all other light in its mask."""
    used = np.flatnonzero(masks.max(axis=0).max(axis=(1, 2))).tolist() or [0]
    apertures = masks[:, used[0] : used[-1] + 1].astype(model.patches.values.dtype, "C")
    first = used[0]
    if gpu:
        peak, error, others = tensor_fits.unmix(apertures, first, model, gpu)
    else:
        peak, error, others = compiled_fits.unmix(apertures, first, *model.to_arguments())
    return peak, error, others + model.patches.floor
