"""Where in each slice a nucleus may be (Fig 3B)."""

import cv2
import numpy as np

from cender.core.limits import require_few_peaks
from cender.core.types import Array
from cender.detection.multifield.crop import Crop, blur_slices
from cender.detection.multifield.settings import PeakSettings

# Filtered or synthetic images can be free of noise; their ripples are still no nuclei.
LEAST_NOISE = 0.004


def _curvature(smooth: Array) -> Array:
    """The negative Laplacian, in units of its noise. It peaks on a bright neighbour's flank too."""
    response = -np.stack([cv2.Laplacian(plane, cv2.CV_32F) for plane in smooth])
    median, bright = np.percentile(np.abs(response[:, ::2, ::2]), [50, 99.9])
    return response / (max(1.4826 * median, LEAST_NOISE * bright) or 1)


def find_peaks(crop: Crop, settings: PeakSettings) -> Array:
    """(P, 3) slice, row and column of the 3 × 3 maxima inside the head."""
    response = blur_slices(crop.image, settings.smoothing / crop.pixel)
    if settings.of == "curvature":
        response = _curvature(response)
    peaks, count = [], 0
    for index, plane in enumerate(response):
        highest = plane == cv2.dilate(plane, np.ones((3, 3), np.uint8))
        rows, columns = np.nonzero(highest & (plane > settings.level) & crop.inside)
        count += len(rows)
        require_few_peaks(count)
        strongest = np.argsort(-plane[rows, columns], kind="stable")[: settings.most_per_slice]
        peaks.append(np.column_stack([np.full(len(rows), index), rows, columns])[strongest])
    return np.vstack(peaks)
