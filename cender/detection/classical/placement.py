"""From nuclei in the prepared volume to neurons in the raw one, with a box in each slice."""

import numpy as np

from cender.core.types import Array, Points, Regions
from cender.detection.classical.mixture import Mixture
from cender.detection.classical.preparation import Prepared
from cender.geometry.boxes import boxes_around

BOX_HALF_WIDTH = 1.4  # standard deviations; a typical box is then 2.7 µm
BOX_MIN_FOCUS = 0.2  # a slice shows a nucleus if it has this share of its peak


def neurons_of(nuclei: Mixture, prepared: Prepared) -> Points:
    """A position is where the nearest raw slice saw the nucleus."""
    voxel, slices = prepared.raw_voxel, prepared.raw_shape[0]
    last = (np.array(prepared.raw_shape[::-1]) - 1) * voxel
    depths = nuclei.means[:, 2] + prepared.offsets[0, 2]
    nearest = np.rint(depths / voxel.z).clip(0, slices - 1).astype(int)
    positions = (nuclei.means + prepared.offsets[nearest]).clip(0, last)

    gaps = np.arange(slices) * voxel.z - depths[:, None]
    focus = np.exp(-((gaps / nuclei.sigmas[:, 2:]) ** 2) / 2)
    shown = focus >= BOX_MIN_FOCUS
    shown[np.arange(len(nuclei)), nearest] = True
    neuron, index = np.nonzero(shown)

    # A slice through a tilted ellipsoid is off its centre, and narrower than its shadow.
    covariances = nuclei.covariances[neuron]
    tilt = covariances[:, :2, 2] / covariances[:, 2:, 2]
    centres = (nuclei.means[neuron] + prepared.offsets[index])[:, :2] + tilt * gaps[shown][:, None]
    sigmas = np.sqrt(nuclei.sigmas[neuron, :2] ** 2 - tilt * covariances[:, :2, 2])
    boxes = boxes_around(centres.clip(0, last[:2]), 2 * BOX_HALF_WIDTH * sigmas)
    light = nuclei.peaks[neuron] * focus[shown]
    regions = Regions(boxes, index * voxel.z, light / (light + prepared.level), neuron)
    return Points.unidentified(positions, regions)


def ellipsoids_of(nuclei: Mixture, prepared: Prepared) -> Array:
    """(N, 7) as `Points.ellipsoids`."""
    rows, columns = np.triu_indices(3)
    return np.column_stack([nuclei.peaks * prepared.unit, nuclei.covariances[:, rows, columns]])
