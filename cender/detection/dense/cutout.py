"""The animal as the network sees it: turned level, resampled, and scaled in brightness."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import cv2
import numpy as np

from cender.core.limits import require_small_area
from cender.core.types import Array, VoxelSize
from cender.geometry.hulls import crop_to_hull, grow_hull

PIXEL = 0.45  # µm; the side of a cutout's pixel
MAX_BIN_DEPTH = 1.76  # µm; finer slices are averaged, and coarser ones are never interpolated
SIDE_MULTIPLE = 12  # pixels in the network's coarsest cell
PLANE_STEP = 1.5  # µm; stands for the step of a single plane, which has none
PLANE_SURROUNDINGS = 10.0  # µm more for a single plane, which otherwise may show no background
MAX_Z_STEP = 2.2  # µm; the largest step that the network is given, as it has learned up to 2
PLANES_APART = 4.5  # µm; slices further apart than this are separate planes
MAX_BRIGHTNESS = 50.0  # times a bright nucleus
MAX_VOXELS = 40_000_000  # 60 heads' worth, for which the network needs about 3 GB
MIN_CONTRAST = 12.0  # about that many standard deviations of the background's noise


@dataclass(frozen=True)
class Cutout:
    image: Array  # (Z, Y, X) float32; 0 at the background and 1 at bright nuclei
    to_volume: Array  # (3, 4) affine from column, row and slice to µm
    z_step: float  # the step between slices that the network is given, µm

    @property
    def slices_apart(self) -> bool:
        """Whether each slice is a plane of its own, since no nucleus shows in two."""
        return len(self.image) == 1 or self.to_volume[2, 2] > PLANES_APART

    @property
    def stacks(self) -> Array:
        """The image as (N, Z, Y, X) stacks. The network looks across slices only within one."""
        return self.image[:, None] if self.slices_apart else self.image[None]

    @property
    def slope_map(self) -> Array:
        """The (2, 2) map from a shift in µm per slice here, to one per µm of the volume's depth."""
        return self.to_volume[:2, :2] / PIXEL / self.to_volume[2, 2]

    def in_volume(self, coordinates: Array) -> Array:
        return coordinates @ self.to_volume[:, :3].T + self.to_volume[:, 3]

    def in_image(self, positions: Array) -> Array:
        return (positions - self.to_volume[:, 3]) @ np.linalg.inv(self.to_volume[:, :3]).T

    def at(self, coordinates: Array) -> Array:
        """Return the value of the voxel nearest to each column, row and slice."""
        index = np.rint(coordinates[:, ::-1]).astype(int).clip(0, np.array(self.image.shape) - 1)
        return self.image[tuple(index.T)].astype(np.float32)


def _fit_rectangle(hull: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Return the (2, 3) affine from pixels to µm, and the size, of a rectangle round the hull."""
    inner = np.clip(hull, low, high)
    centre, sides, degrees = cv2.minAreaRect(inner.astype(np.float32))
    if np.prod(sides) > 0.85 * np.prod(np.ptp(inner, axis=0)):
        centre, sides, degrees = inner.min(axis=0) / 2 + inner.max(axis=0) / 2, np.ptp(inner, 0), 0
    size = SIDE_MULTIPLE * (np.array(sides) / PIXEL // SIDE_MULTIPLE + 1).astype(int)
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    rotation = PIXEL * np.array([[cos, -sin], [sin, cos]])
    return np.column_stack([rotation, centre - rotation @ (size - 1) / 2]), size


def _bin_slices(part: Array, bins: int) -> Iterator[Array]:
    """Yield the means of `bins` slabs of equal depth. A slice on a boundary is shared."""
    sample = part[:, ::5, ::5]
    lowest, span = float(sample.min()), float(sample.max()) - float(sample.min())

    def normalise(values: Array) -> Array:
        # Done first and exactly, so that an image's units cannot change how anything rounds.
        exact = np.subtract(values, lowest, dtype=np.result_type(values, np.float32))
        exact /= span or 1
        return exact.astype(np.float32, copy=False)

    if bins == len(part):
        yield from map(normalise, part)
        return
    for low, high in pairwise(np.linspace(0, len(part), bins + 1)):
        index = np.arange(int(low), min(int(np.ceil(high)), len(part)))
        shares = (np.minimum(index + 1, high) - np.maximum(index, low)) / (high - low)
        slab = normalise(part[index[0] : index[-1] + 1])
        yield np.tensordot(shares.astype(np.float32), slab, 1)


def _find_tenth_peak(image: Array) -> float:
    projection = image.max(axis=0)
    peaks = projection[projection == cv2.dilate(projection, np.ones((7, 7), np.uint8))]
    return float(np.sort(peaks)[-10]) if len(peaks) >= 10 else -np.inf


def _estimate_brightness(image: Array, recorded: Array) -> tuple[float, float]:
    """Return the background, and how far above it bright nuclei are."""
    sample = np.sort(image[:, ::2, ::2][:, recorded[::2, ::2]], axis=None)
    if not len(sample):
        return 0.0, 1.0
    dark, background, bright = sample[(np.array([0.05, 0.3, 0.999]) * len(sample)).astype(int)]
    # Without the floor, a volume of pure noise would be scaled up until it looked like nuclei.
    floor = MIN_CONTRAST * (background - dark)
    level = max(bright - background, floor, np.ptp(sample) / MAX_BRIGHTNESS)
    # A few pieces of debris may outshine all the nuclei.
    tenth = _find_tenth_peak(image) - background
    return float(background), float(tenth if 0 < floor < tenth < level / 8 else level) or 1.0


def cut_out(volume: Array, voxel: VoxelSize, hull: Array) -> Cutout:
    step = np.array(voxel[:2])
    if len(volume) == 1:
        hull = grow_hull(hull, PLANE_SURROUNDINGS)
    affine, size = _fit_rectangle(hull, np.zeros(2), (np.array(volume.shape[:0:-1]) - 1) * step)
    bins = -(-len(volume) // max(int(MAX_BIN_DEPTH / voxel.z), 1))
    depth = voxel.z * len(volume) / bins
    require_small_area((*size, bins), (PIXEL, PIXEL, depth), MAX_VOXELS)
    corners = np.array([[0, 0, 1], [size[0], 0, 1], [0, size[1], 1], [*size, 1]]) @ affine.T
    part, origin = crop_to_hull(volume, voxel, corners)
    to_part = (affine - np.column_stack([np.zeros((2, 2)), origin])) / step[:, None]
    # Finer pixels are averaged, not skipped, so that their photons still count.
    sigmas = 0.4 * np.sqrt(np.maximum((PIXEL / step) ** 2 - 1, 1e-6))
    kernel = (2 * np.rint(2 * sigmas).astype(int) + 1).tolist()

    def warp(plane: Array, border: int) -> Array:
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        return cv2.warpAffine(plane, to_part, size.tolist(), flags=flags, borderMode=border)

    planes = _bin_slices(part, bins)
    blurred = (cv2.GaussianBlur(plane, kernel, sigmas[0], None, sigmas[1]) for plane in planes)
    image = np.stack([warp(plane, cv2.BORDER_REPLICATE) for plane in blurred])
    recorded = warp(np.ones(part.shape[1:], np.float32), cv2.BORDER_CONSTANT) > 0.5
    background, level = _estimate_brightness(image, recorded)
    image -= background
    image *= recorded / np.float32(level)
    np.minimum(image, MAX_BRIGHTNESS, out=image)

    to_volume = np.zeros((3, 4))
    to_volume[:2, [0, 1, 3]] = affine
    to_volume[2, 2:] = depth, (depth - voxel.z) / 2
    z_step = PLANE_STEP if bins == 1 or depth > PLANES_APART else min(depth, MAX_Z_STEP)
    return Cutout(image, to_volume, z_step)
