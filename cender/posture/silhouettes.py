"""The animal's outline in a behaviour image, bright on dark or dark on bright."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu
from skimage.morphology import disk

from cender.core.errors import CenderError
from cender.core.types import Array
from cender.geometry.curves import blur_curve
from cender.posture.settings import CentrelineSettings

BODY_WIDTH = 10.0  # images are scaled until the body is so many pixels wide
BLUR = 0.7
BACKGROUND_WIDTH = 45  # what is wider than this is uneven lighting; a coil is three bodies wide
HOLLOW_CONTRAST = 0.6  # a body whose middle has less of its typical contrast is filled in
MARGIN = 20
MIN_HOLE_AREA = 4  # pixels; a smaller one is texture, not the eye of a coil
EDGE_STEP = 2  # every so many pixels of an outline are used
PREVIEW_SIDE = 400  # pixels, of the images in which the body is first measured
MIN_WIDTH, MIN_SIDE = 3.0, 16


@dataclass(frozen=True)
class Silhouette:
    """Points are x + iy, in pixels of the scaled image."""

    outline: Array  # the outer one
    edges: Array  # points of every outline, those of holes too
    normals: Array  # outwards, at each of them
    corner: complex  # where `depths` and `shades` begin
    depths: Array  # how far each pixel is inside the outline; negative outside
    shades: Array  # contrast, as a share of the body's typical contrast
    centre: complex
    area: int

    def depth(self, points: Array) -> Array:
        return _interpolate(self.depths, points - self.corner)

    def shade(self, points: Array) -> Array:
        return _interpolate(self.shades, points - self.corner)


def _interpolate(image: Array, points: Array) -> Array:
    return ndimage.map_coordinates(image, [points.imag, points.real], order=1, mode="nearest")


def _rescale(frame: Array, scale: float) -> Array:
    method = cv2.INTER_AREA if scale < 1 else cv2.INTER_LINEAR
    image = cv2.resize(frame.astype(np.float32), None, fx=scale, fy=scale, interpolation=method)
    return cv2.GaussianBlur(image, (0, 0), BLUR)


def _subtract_background(image: Array, side: int) -> Array:
    # Without the margin, the high end of a slope would stand out.
    padded, square = np.pad(image, side, "edge"), np.ones((side, side), np.uint8)
    raised = cv2.morphologyEx(padded, cv2.MORPH_TOPHAT, square)[side:-side, side:-side]
    return raised - np.median(raised[::2, ::2])


def _keep_largest(mask: Array) -> Array:
    count, labels, stats, _ = cv2.connectedComponentsWithStats(mask.astype(np.uint8))
    return labels == 1 + stats[1:, cv2.CC_STAT_AREA].argmax() if count > 1 else mask


def _distance_transform(mask: Array) -> Array:
    return cv2.distanceTransform(mask.astype(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)


def _measure_body(image: Array) -> tuple[float, float, float]:
    """Return the body's width, its typical contrast, and the contrast along its middle."""
    contrast = _subtract_background(image, max(image.shape) // 3 | 1)
    body = _keep_largest(contrast > threshold_otsu(contrast))
    if not body.any():
        return 0.0, 0.0, 0.0
    depths = _distance_transform(np.pad(ndimage.binary_fill_holes(body), 1))[1:-1, 1:-1]
    middle = contrast[depths > 0.7 * depths.max()]
    return float(2 * depths.max()), float(np.median(contrast[body])), float(np.median(middle))


def _fill_small_holes(body: Array) -> Array:
    _, labels, stats, _ = cv2.connectedComponentsWithStats((~body).astype(np.uint8), connectivity=4)
    return body | (stats[:, cv2.CC_STAT_AREA] < MIN_HOLE_AREA)[labels.astype(int)]


def _refine_edge(loop: Array, excess: Array) -> tuple[Array, Array]:
    """Move OpenCV's loop of pixels out to where `excess` is 0. Also return outward normals."""
    line = blur_curve(loop[:, 0] @ [1, 1j], 1.5, "wrap")
    normals = 1j * np.exp(1j * np.angle(np.roll(line, -1) - np.roll(line, 1)))
    inner, outer = _interpolate(excess, line), _interpolate(excess, line + normals)
    return line + normals * np.clip(inner / np.maximum(inner - outer, 1e-6), 0, 1), normals


@dataclass(frozen=True)
class BodySegmenter:
    """Finds the animal in the frames of one movie, by how it showed in a few of them."""

    sign: int  # 1 if it is brighter than its background
    scale: float
    contrast: float
    threshold: float  # share of the contrast at which the outline runs
    is_hollow: bool  # as in dark field, which may light only the edges

    @classmethod
    def from_frames(cls, frames: Sequence[Array], settings: CentrelineSettings) -> Self:
        if min(frames[0].shape) < MIN_SIDE:
            raise CenderError(f"Frames of {frames[0].shape} pixels show no animal; check axes=.")
        preview = min(PREVIEW_SIDE / max(frames[0].shape), 1)
        images = [_rescale(frame, preview) for frame in frames]
        if (field := settings.field) == "auto":
            details = [image - cv2.blur(image, (max(image.shape) // 8,) * 2) for image in images]
            field = (
                "dark" if np.median([(detail**3).mean() for detail in details]) > 0 else "bright"
            )
        sign = 1 if field == "dark" else -1
        measures = np.array([_measure_body(sign * image) for image in images])
        # Coils are wider than the body.
        typical = float(np.percentile(measures[:, 0], 30))
        width = typical / preview
        contrast, middle = np.median(measures[measures[:, 0] <= 1.3 * typical, 1:], axis=0)
        if width < MIN_WIDTH or contrast <= 0:
            raise CenderError(
                f"No animal of at least {MIN_WIDTH:.0f} pixels' width stands out in the frames; "
                "give images of the whole body, or check centreline.field."
            )
        is_hollow = middle < HOLLOW_CONTRAST * contrast
        return cls(sign, BODY_WIDTH / width, float(contrast), settings.threshold, is_hollow)

    def to_frame(self, points: Array) -> Array:
        """Convert the scaled image's pixels to the movie's."""
        return (points + 0.5 + 0.5j) / self.scale - 0.5 - 0.5j

    def from_frame(self, point: complex) -> complex:
        return (point + 0.5 + 0.5j) * self.scale - 0.5 - 0.5j

    def segment(self, frame: Array) -> Silhouette | None:
        """Return the silhouette of the largest object, or None if that is too small."""
        shades = _subtract_background(self.sign * _rescale(frame, self.scale), BACKGROUND_WIDTH)
        if self.is_hollow:
            shades = cv2.morphologyEx(shades, cv2.MORPH_CLOSE, disk(int(0.4 * BODY_WIDTH)))
        body = _keep_largest(shades > self.threshold * self.contrast)
        if body.sum() < BODY_WIDTH**2:
            return None
        x, y, columns, rows = cv2.boundingRect(body.astype(np.uint8))
        box = np.s_[y : y + rows + 2 * MARGIN, x : x + columns + 2 * MARGIN]
        body, shades = _fill_small_holes(np.pad(body, MARGIN)[box]), np.pad(shades, MARGIN)[box]
        corner = complex(x - MARGIN, y - MARGIN)
        depths = np.where(body, _distance_transform(body) - 0.5, 0.5 - _distance_transform(~body))
        shades = shades / self.contrast
        loops = cv2.findContours(body.astype(np.uint8), cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)[0]
        loops = sorted(loops, key=cv2.contourArea, reverse=True)
        excess = shades - self.threshold
        edges, normals = zip(*(_refine_edge(loop, excess) for loop in loops), strict=True)
        return Silhouette(
            corner + edges[0],
            corner + np.concatenate(edges)[::EDGE_STEP],
            np.concatenate(normals)[::EDGE_STEP],
            corner,
            cv2.GaussianBlur(depths, (0, 0), BLUR),
            shades,
            corner + complex(*np.argwhere(body).mean(axis=0)[::-1]),
            int(body.sum()),
        )
