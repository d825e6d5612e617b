"""Where neurons may be in a frame: the modes of a confidence map (Parag et al., section 3.1).

Positions in the image plane are complex numbers, x + iy, in µm.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from cender.core.types import Array, VoxelSize
from cender.geometry.fitting import group_means
from cender.tracking.chain.settings import CandidateSettings

BACKGROUND = 4.0  # width of the local background, in widths of the filter
SURROUNDINGS = 12.0  # side of the square over which the threshold is taken, likewise
MAX_ROUNDS, STEPS_PER_ROUND = 6, 6  # of mean shift
STRIDE = 1.8  # steps up to twice Eq 1's reach the same modes sooner
CONVERGED = 0.02  # pixels
MAD_TO_SIGMA = 1.4826
MAX_REMAP_POINTS = 2**15 - 2  # that OpenCV takes at once


@dataclass(frozen=True)
class Candidates:
    points: Array  # (M,)
    contrast: Array  # (M,) height above the background, in standard deviations of the noise

    def __len__(self) -> int:
        return len(self.points)

    def nearest(self, points: Array, count: int) -> tuple[Array, Array]:
        """(N, K) rows of the candidates nearest to each point, and their offsets from it."""
        rows = np.argsort(np.abs(self.points - points[:, None]), axis=1)[:, :count]
        return rows, self.points[rows] - points[:, None]


class ConfidenceMap:
    """The part of a (Y, X) image within `reach` of some points, filtered with a neuron's shape."""

    def __init__(
        self,
        image: Array,
        voxel: VoxelSize,
        around: Array,
        reach: float,
        settings: CandidateSettings,
    ) -> None:
        self._settings, self._pixel = settings, np.array(voxel[:2])
        pixels, last = self._to_pixels(around), np.array(image.shape[::-1]) - 1
        margin = (reach + BACKGROUND * settings.sigma) / self._pixel
        self._corner = np.clip(pixels.min(axis=0) - margin, 0, last).astype(int)
        (x0, y0), (x1, y1) = self._corner, np.clip(pixels.max(axis=0) + margin, 0, last).astype(int)
        part = np.nan_to_num(image[y0 : y1 + 1, x0 : x1 + 1].astype(np.float32), posinf=0, neginf=0)
        part -= part.min()  # so that a blank frame is exactly flat
        x, y = settings.sigma / self._pixel
        smooth = cv2.GaussianBlur(part, (0, 0), x, sigmaY=y)
        heights = smooth - cv2.blur(smooth, self._square(BACKGROUND * settings.sigma))
        # The floor is for images without noise, or whose background was cut away.
        noise = max(MAD_TO_SIGMA * np.median(np.abs(heights[::3, ::3])), 1e-3 * heights.max())
        self._values = heights.clip(0) / np.float32(noise or 1)

    def _to_pixels(self, points: Array) -> Array:
        return np.column_stack([points.real, points.imag]) / self._pixel

    def _to_points(self, pixels: Array) -> Array:
        return (pixels + self._corner) * self._pixel @ [1, 1j]

    def _square(self, side: float) -> list[int]:
        return [2 * max(round(side / pixel / 2), 1) + 1 for pixel in self._pixel]

    def _compute_steps(self, bandwidth: float) -> Array:
        """(Y, X, 2): the step of Eq 1 from every pixel. Its sums are convolutions."""
        sigmas = np.maximum(bandwidth / np.sqrt(2) / self._pixel, 0.5)
        offsets = [np.arange(-np.ceil(3 * sigma), np.ceil(3 * sigma) + 1) for sigma in sigmas]
        x, y = (np.exp(-((d / s) ** 2) / 2) for d, s in zip(offsets, sigmas, strict=True))
        total, *moments = (
            cv2.sepFilter2D(self._values, -1, *kernels, borderType=cv2.BORDER_CONSTANT)
            for kernels in [(x, y), (x * offsets[0], y), (x, y * offsets[1])]
        )
        return cv2.merge([moment / (total + 1e-6) for moment in moments])

    def _mean_shift(self, starts: Array, bandwidth: float) -> Array:
        field = self._compute_steps(bandwidth)
        pixels, moving = starts.astype(np.float32, order="C"), np.arange(len(starts))
        for _ in range(MAX_ROUNDS):
            climbers = pixels[moving]
            for _ in range(STEPS_PER_ROUND):
                steps = _interpolate(field, climbers)
                climbers += STRIDE * steps
            pixels[moving] = climbers
            moving = moving[np.hypot(*steps.T) > CONVERGED]
            if not len(moving):
                break
        return pixels

    def find_modes(self, starts: Array, bandwidth: float) -> Candidates:
        """Find where mean shift ends from each of these points."""
        ends = self._mean_shift(self._to_pixels(starts) - self._corner, bandwidth)
        return Candidates(self._to_points(ends), _interpolate(self._values, ends))

    def find_candidates(self) -> Candidates:
        """Find the modes that enough of the bright pixels climb to."""
        settings, values = self._settings, self._values
        window = self._square(SURROUNDINGS * settings.sigma)
        mean = cv2.blur(values, window)
        spread = np.sqrt((cv2.blur(values**2, window) - mean**2).clip(0))
        bright = values > np.maximum(mean + settings.threshold * spread, settings.min_contrast)
        if not bright.any():
            return Candidates(np.empty(0, complex), np.empty(0))
        ends = self._mean_shift(np.argwhere(bright)[:, ::-1], settings.bandwidth)
        columns, rows = np.rint(ends).clip(0, np.array(values.shape[::-1]) - 1).astype(int).T
        reached = np.zeros(values.shape, np.uint8)
        reached[rows, columns] = 1
        groups = cv2.connectedComponents(reached)[1][rows, columns] - 1
        centres = group_means(ends, groups)
        contrast = _interpolate(values, centres)
        kept = (np.bincount(groups) > settings.support) & (contrast > 0)
        return Candidates(self._to_points(centres[kept]), contrast[kept])


def _interpolate(image: Array, pixels: Array) -> Array:
    """Sample the image between its pixels, at (M, 2) columns and rows; 0 outside."""
    if len(pixels) > MAX_REMAP_POINTS:
        return np.concatenate([_interpolate(image, part) for part in np.array_split(pixels, 2)])
    columns, rows = np.ascontiguousarray(pixels.T, np.float32)
    return cv2.remap(image, columns[None], rows[None], cv2.INTER_LINEAR)[0]
