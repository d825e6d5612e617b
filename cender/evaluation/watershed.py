"""Plain peak detection with watershed, as a baseline that shows how hard a volume is."""

import numpy as np
from scipy import ndimage
from skimage.segmentation import watershed

from cender.core.types import Array, VoxelSize
from cender.geometry.fitting import group_means


def detect_by_watershed(volume: Array, voxel: VoxelSize, smoothing: float, level: float) -> Array:
    """Return the (N, 3) centres of the basins around a (Z, Y, X) volume's peaks.

    `smoothing` is a Gaussian's standard deviation in µm. Peaks count from `level` of the way
    between the background and the volume's 99.9th percentile.
    """
    steps = np.array(voxel[::-1])
    smooth = ndimage.gaussian_filter(volume.astype(np.float32), smoothing / steps)
    smooth -= np.median(smooth)
    foreground = smooth > level * np.percentile(smooth, 99.9)
    markers, count = ndimage.label(foreground & (smooth == ndimage.maximum_filter(smooth, 3)))
    if not count:
        return np.empty((0, 3))
    basins = watershed(-smooth, markers, mask=foreground)
    inside = basins > 0
    # Squared weights keep a centre on its nucleus when the basin takes in haze.
    centres = group_means(np.argwhere(inside) * steps, basins[inside] - 1, smooth[inside] ** 2)
    return centres[:, ::-1]
