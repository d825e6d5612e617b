"""The curvature detector's entry point. For now it gives the intensity peaks."""

import numpy as np
from scipy import ndimage
from skimage.feature import peak_local_max

from cender.core.types import Array, Points, VoxelSize
from cender.detection.anchors import nominal_regions
from cender.detection.classical.settings import CurvatureSettings


def curvature_nuclei(volume: Array, voxel: VoxelSize, settings: CurvatureSettings) -> Points:
    steps = np.array(voxel[::-1])
    smooth = ndimage.gaussian_filter(volume.astype(float), 0.4 / steps)
    peaks = peak_local_max(smooth - np.median(smooth), threshold_rel=0.1, exclude_border=False)
    positions = (peaks * steps)[:, ::-1]
    regions = nominal_regions(positions, (2.7, 4.6), voxel.z, len(volume))
    return Points.unidentified(positions, regions)
