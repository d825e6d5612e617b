"""Measuring the nuclei of a mixture, from their fitted peaks."""

from dataclasses import replace

import numpy as np

from cender.core.types import Array, Regions, VoxelSize
from cender.geometry.affine import apply_affine
from cender.geometry.gaussians import Mixture
from cender.geometry.peak_heights import PeakFit
from cender.traces.blobs import Blobs
from cender.traces.measuring import Measurements, build_apertures, measure_blobs
from cender.traces.patches import Patches
from cender.tracking.base import Optics


def transform_mixture(nuclei: Mixture, transform: Array) -> Mixture:
    """Return the nuclei as they appear through a (3, 4) affine map."""
    linear = transform[:, :3]
    covariances = linear @ nuclei.covariances @ linear.T
    return replace(nuclei, means=apply_affine(transform, nuclei.means), covariances=covariances)


def _aperture_means(patches: Patches, voxel: VoxelSize, nuclei: Mixture, radius: float) -> Array:
    """(N,) each Gaussian's mean in its aperture, for a peak of 1."""
    rows = np.arange(len(nuclei))
    masks = build_apertures(patches, voxel, nuclei.means, rows, Regions.empty(), radius)
    offsets = np.stack(np.broadcast_arrays(*patches.grids()), axis=-1).reshape(len(nuclei), -1, 3)
    squares = (offsets @ np.linalg.inv(nuclei.covariances).astype(np.float32) * offsets).sum(axis=2)
    masks = masks.reshape(len(nuclei), -1)
    return np.exp(-squares.clip(0, 40) / 2).sum(axis=1, where=masks) / masks.sum(axis=1).clip(1)


def measure_nuclei(
    volume: Array, nuclei: Mixture, fit: PeakFit, rows: Array, optics: Optics
) -> Measurements:
    """Measure the nuclei in `rows`. The raw value and saturation come from the aperture."""
    chosen, voxel, radius = nuclei[rows], optics.voxel, optics.traces.radius
    plain = optics.traces.model_copy(update={"method": "mean"})
    bodies = Blobs.from_centres(chosen.means, optics.calibration.sigmas)
    found = measure_blobs(volume, voxel, bodies, np.arange(len(chosen)), Regions.empty(), plain)
    patches = Patches.around(volume, voxel, chosen.means, np.maximum(radius, 2 * np.array(voxel)))
    raw, peaks = found.values[:, 0], fit.peaks[rows]
    others = raw - peaks * _aperture_means(patches, voxel, chosen, radius)
    values = np.column_stack([raw, others, peaks, patches.noise * fit.errors[rows]])
    return replace(found, values=np.where(np.isnan(raw)[:, None], np.nan, values))
