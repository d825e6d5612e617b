"""Each channel's intensities: the scaling factors of the Gaussians (Toyoshima 2016, step 4)."""

from dataclasses import replace

import numpy as np

from cender.core.types import Array, Regions, VoxelSize
from cender.detection.classical.mixture import Mixture
from cender.geometry.affine import applied
from cender.traces.apertures import apertures
from cender.traces.bodies import Bodies
from cender.traces.measuring import Measurements, measurements
from cender.traces.patches import Patches
from cender.trackers.mixture.scaling import Scaling
from cender.trackers.protocol import Optics


def mapped(nuclei: Mixture, transform: Array) -> Mixture:
    """As they appear through a (3, 4) affine map."""
    linear = transform[:, :3]
    covariances = linear @ nuclei.covariances @ linear.T
    return replace(nuclei, means=applied(transform, nuclei.means), covariances=covariances)


def _own_shares(patches: Patches, voxel: VoxelSize, nuclei: Mixture, radius: float) -> Array:
    """(N,) each Gaussian's mean in its aperture, for a peak of 1."""
    masks = apertures(patches, voxel, nuclei.means, np.arange(len(nuclei)), Regions.empty(), radius)
    offsets = np.stack(np.broadcast_arrays(*patches.grids()), axis=-1).reshape(len(nuclei), -1, 3)
    squares = (offsets @ np.linalg.inv(nuclei.covariances).astype(np.float32) * offsets).sum(axis=2)
    masks = masks.reshape(len(nuclei), -1)
    return np.exp(-squares.clip(0, 40) / 2).sum(axis=1, where=masks) / masks.sum(axis=1).clip(1)


def measured(
    volume: Array, nuclei: Mixture, fit: Scaling, rows: Array, optics: Optics
) -> Measurements:
    """Of the nuclei in `rows`. The raw value and saturation are the aperture's, as ever."""
    own, voxel, radius = nuclei[rows], optics.voxel, optics.traces.radius
    plain = optics.traces.model_copy(update={"method": "mean"})
    bodies = Bodies.alike(own.means, optics.calibration.sigmas)
    found = measurements(volume, voxel, bodies, np.arange(len(own)), Regions.empty(), plain)
    patches = Patches.around(volume, voxel, own.means, np.maximum(radius, 2 * np.array(voxel)))
    raw, peaks = found.values[:, 0], fit.peaks[rows]
    others = raw - peaks * _own_shares(patches, voxel, own, radius)
    values = np.column_stack([raw, others, peaks, patches.noise * fit.errors[rows]])
    return replace(found, values=np.where(np.isnan(raw)[:, None], np.nan, values))
