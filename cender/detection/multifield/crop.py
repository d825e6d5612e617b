"""The head, cut out of its volume and brought to the detector's pixel size and brightness."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from cender.core.limits import MAX_SEARCHED_VOXELS, require_few_peaks, require_small_area
from cender.core.types import Array, Points, VoxelSize
from cender.detection.multifield.settings import MultiFieldDesign, PeakSettings
from cender.geometry.hulls import crop_to_hull

MIN_CONTRAST = 12.0  # about that many standard deviations of the background's noise
MIN_NOISE = 0.004  # of a bright curvature, so that ripples in a noise-free image are not nuclei


@dataclass(frozen=True)
class Crop:
    image: Array  # (Z, Y, X) float32
    inside: Array  # (Y, X) whether a pixel is in the head
    origin: Array  # (2,) x, y of pixel (0, 0) in the volume, µm
    pixel: float
    z_step: float
    slab: int = 1  # slices of the volume that each slice here stands for
    top: float = 0.0  # z of the first slice


def blur_slices(image: Array, sigma: float) -> Array:
    """Smooth each slice on its own, with a Gaussian of `sigma` pixels."""
    return np.stack([cv2.GaussianBlur(plane, (0, 0), sigma) for plane in image])


def crop_head(volume: Array, voxel: VoxelSize, hull: Array, design: MultiFieldDesign) -> Crop:
    part, origin = crop_to_hull(volume, voxel, hull)
    stride, slab = design.pixel / np.array(voxel[:2]), max(int((design.slab or 0) / voxel.z), 1)
    middles = range((len(part) - 1) % slab // 2, len(part), slab)
    sides, z_step = (*(part.shape[:0:-1] / stride), len(middles)), slab * voxel.z
    require_small_area(sides, (design.pixel, design.pixel, z_step), MAX_SEARCHED_VOXELS)
    image = _resample(_average_slabs(part, middles) if slab > 1 else part, stride)
    corners = np.rint((hull - origin) / design.pixel).astype(np.int32)
    inside = cv2.fillConvexPoly(np.zeros(image.shape[1:], np.uint8), corners, (1,)).astype(bool)
    if design.scaling == "zscore":
        image = (image - image.mean()) / (image.std() or 1) * inside
    else:
        sample = image[:, ::2, ::2]
        dark, background, bright = np.percentile(sample, [5, 30, 99.9])
        # Without the floor, a volume of pure noise would be scaled up until it looked like nuclei.
        level = max(bright - background, MIN_CONTRAST * (background - dark))
        image -= background
        image /= level or np.ptp(image) or 1
    return Crop(image, inside, origin, design.pixel, z_step, slab, middles[0] * voxel.z)


def _average_slabs(part: Array, middles: range) -> Array:
    """Average the slices around each of the `middles`. A slice halfway between two is shared."""
    slabs, reach = [], middles.step // 2
    for middle in middles:
        index = np.arange(max(middle - reach, 0), min(middle + reach + 1, len(part)))
        shares = np.where(2 * np.abs(index - middle) == middles.step, 0.5, 1)
        slabs.append(np.tensordot((shares / shares.sum()).astype(np.float32), part[index], 1))
    return np.stack(slabs)


def spread_over_slabs(neurons: Points, slab: int, z_step: float, slices: int) -> Points:
    """Repeat each box in all the slices of its slab."""
    if slab == 1 or not (regions := neurons.regions):
        return neurons
    index = (np.rint(regions.z / z_step)[:, None] + np.arange(slab) - slab // 2).ravel()
    repeated = replace(regions[np.arange(len(regions)).repeat(slab)], z=index * z_step)
    return replace(neurons, regions=repeated[(index >= 0) & (index < slices)])


def _resample(image: Array, stride: Array) -> Array:
    """Sample every `stride` (x, y) pixels, starting at the first."""
    if np.allclose(stride, 1, atol=1e-4):
        return image.astype(np.float32)
    size = ((np.array(image.shape[:0:-1]) - 1) / stride).astype(int) + 1
    # Finer pixels are averaged, not skipped, so that their photons still count.
    sigma_x, sigma_y = 0.4 * np.sqrt(np.maximum(stride**2 - 1, 1e-6))
    affine = np.column_stack([np.diag(stride), np.zeros(2)])
    flags, border = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP, cv2.BORDER_REPLICATE

    def resample_slice(plane: Array) -> Array:
        blurred = cv2.GaussianBlur(plane.astype(np.float32), (0, 0), sigma_x, sigmaY=sigma_y)
        return cv2.warpAffine(blurred, affine, size.tolist(), flags=flags, borderMode=border)

    return np.stack([resample_slice(plane) for plane in image])


def _measure_curvature(smooth: Array) -> Array:
    """Return the negative Laplacian over its noise. It also peaks on a bright neighbour's flank."""
    response = -np.stack([cv2.Laplacian(plane, cv2.CV_32F) for plane in smooth])
    median, bright = np.percentile(np.abs(response[:, ::2, ::2]), [50, 99.9])
    return response / (max(1.4826 * median, MIN_NOISE * bright) or 1)


def find_peaks(crop: Crop, settings: PeakSettings) -> Array:
    """Return the (P, 3) slice, row and column of the 3 × 3 maxima inside the head."""
    response = blur_slices(crop.image, settings.smoothing / crop.pixel)
    if settings.of == "curvature":
        response = _measure_curvature(response)
    peaks, count = [], 0
    for index, plane in enumerate(response):
        highest = plane == cv2.dilate(plane, np.ones((3, 3), np.uint8))
        rows, columns = np.nonzero(highest & (plane > settings.level) & crop.inside)
        count += len(rows)
        require_few_peaks(count)
        strongest = np.argsort(-plane[rows, columns], kind="stable")[: settings.most_per_slice]
        peaks.append(np.column_stack([np.full(len(rows), index), rows, columns])[strongest])
    return np.vstack(peaks)
