"""Outlines in the image plane, as (K, 2) corners: convex hulls, and the circles inside a worm.

The circles follow Eqs. 1 to 3 of Skuhersky et al. 2022. Their points are x + iy.
"""

from typing import NamedTuple

import cv2
import numpy as np
from scipy.interpolate import CubicSpline

from cender.core.errors import CenderError
from cender.core.types import Array, VoxelSize
from cender.geometry.curves import arc_lengths, blur_curve, blur_open_curve, resample_evenly

CIRCLE_COUNT, EDGE_POINTS = 1000, 2000
OUTLINE_BLUR, MIDLINE_BLUR = 0.35, 0.45  # in mean widths of the body
MIN_CONTACT_ANGLE = np.radians(130)  # between a circle's two contacts; less is the cap of a tip
# What one free worm looks like:
MIN_SLENDERNESS = 6.0  # length over greatest width
MAX_BULGE = 1.45  # greatest radius over the median
MAX_WAIST = 0.35  # how far the radius dips between two wider parts, in median radii
MAX_TURN = 1.0  # radians over one median radius; at more, the inner edge would fold
MAX_UNCOVERED = 0.75  # how far the hull lies outside every circle, in median radii


def grow_hull(points: Array, margin: float) -> Array:
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    grown = points[:, None] + margin * np.column_stack([np.cos(angles), np.sin(angles)])
    return cv2.convexHull(grown.reshape(-1, 2).astype(np.float32))[:, 0].astype(float)


def is_in_hull(points: Array, hull: Array) -> Array:
    """Return whether each of (N, 2) points lies inside a convex hull or on its edge."""
    edges, offsets = np.roll(hull, -1, axis=0) - hull, points[:, None] - hull
    sides = edges[:, 0] * offsets[..., 1] - edges[:, 1] * offsets[..., 0]
    return (sides >= 0).all(axis=1) | (sides <= 0).all(axis=1)


def find_axes(points: Array) -> Array:
    """Return the unit vectors along and across (N, 2) points."""
    return np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2]


def halve_hull(hull: Array, points: Array) -> list[Array]:
    """Cut a convex hull across the long axis of (N, 2) points, with half of them on each side."""
    axis = find_axes(points)[0]
    middle = np.median(points @ axis)
    along, following = hull @ axis - middle, np.roll(hull, -1, axis=0)
    cut = along * (following @ axis - middle) < 0
    edges = (following - hull)[cut]
    crossings = hull[cut] - edges * (along[cut] / (edges @ axis))[:, None]
    return [grow_hull(np.vstack([hull[side * along >= 0], crossings]), 0) for side in (-1, 1)]


def crop_to_hull(volume: Array, voxel: VoxelSize, hull: Array) -> tuple[Array, Array]:
    """Return the part of a (Z, Y, X) volume that holds the hull, and its first pixel's x, y."""
    step, last = np.array(voxel[:2]), np.array(volume.shape[:0:-1]) - 1
    x0, y0 = np.clip(np.floor(hull.min(axis=0) / step), 0, last).astype(int)
    x1, y1 = np.clip(np.ceil(hull.max(axis=0) / step), 0, last).astype(int)
    return volume[:, y0 : y1 + 1, x0 : x1 + 1], np.array([x0, y0]) * step


class Circles(NamedTuple):
    centres: Array  # (CIRCLE_COUNT,) x + iy, evenly spaced from tip to tip
    radii: Array

    @property
    def length(self) -> float:
        return arc_lengths(self.centres)[-1]

    def resample(self, count: int) -> "Circles":
        return Circles(*(resample_evenly(self.centres, values, count) for values in self))

    def distances_outside(self, points: Array) -> Array:
        """Return how far each of N points is outside each circle, as (N, CIRCLE_COUNT)."""
        return np.abs(points[:, None] - self.centres) - self.radii


def _outline_error(reason: str) -> CenderError:
    return CenderError(
        f"The outline is not that of one free worm: {reason}. The animal may be coiled, or touch "
        "another object; use another image, or a mask that parts them."
    )


def _smooth_outline(hull: Array) -> tuple[Array, Array, float]:
    """Return evenly spaced points around the hull, their inward normals, and its mean width."""
    loop = np.append(hull, hull[:1], axis=0) @ [1, 1j]
    area, perimeter = (loop[:-1].conj() * loop[1:]).imag.sum() / 2, arc_lengths(loop)[-1]
    if abs(area) <= 1e-6 * perimeter**2:
        raise _outline_error("it has no area")
    loop, width = loop if area > 0 else loop[::-1], 2 * abs(area) / perimeter
    blur = OUTLINE_BLUR * width / perimeter * EDGE_POINTS
    knots = blur_curve(resample_evenly(loop, loop, EDGE_POINTS + 1)[:-1], blur, "wrap")
    knots = np.append(knots, knots[0])
    arc = arc_lengths(knots)
    spline = CubicSpline(arc, knots, bc_type="periodic")
    places = np.linspace(0, arc[-1], EDGE_POINTS, endpoint=False)
    return spline(places), 1j * np.exp(1j * np.angle(spline(places, 1))), width


def _find_tips(outline: Array, width: float) -> tuple[int, int]:
    """Find the sharpest outward corner, and the sharpest that is far from it around the outline."""
    reach = max(round(width / abs(outline[1] - outline[0])), 1)
    turn = np.angle((np.roll(outline, -reach) - outline) / (outline - np.roll(outline, reach)))
    first = int(turn.argmax())
    far = (first + np.arange(EDGE_POINTS // 3, 2 * EDGE_POINTS // 3)) % EDGE_POINTS
    return first, int(far[turn[far].argmax()])


def _fit_between_edges(edge: Array, normals: Array, opposite: Array) -> Circles:
    """Fit a circle at each point of one edge that touches the other, except in the tips' caps."""
    # Eq. 1 is 0 at t = |chord|² / (2 chord·n), so Eq. 2 is first 0 at the least such t.
    chords = (opposite - edge[:, None]) * normals.conj()[:, None]
    radii = np.abs(chords) ** 2 / np.maximum(2 * chords.real, 1e-12)
    contacts = np.arange(len(edge)), radii.argmin(axis=1)
    across = np.pi - 2 * np.abs(np.angle(chords[contacts])) > MIN_CONTACT_ANGLE
    return Circles((edge + normals * radii[contacts])[across], radii[contacts][across])


def _cast_ray(start: complex, behind: complex, outline: Array) -> complex:
    """Return where the line from `behind` through `start` next meets the outline."""
    heading = (start - behind) / abs(start - behind)
    corners = (outline - start) / heading
    edges = np.roll(corners, -1) - corners
    crossing = (corners.imag > 0) != (np.roll(corners, -1).imag > 0)
    corners, edges = corners[crossing], edges[crossing]
    ahead = corners.real - corners.imag * edges.real / edges.imag
    return start + heading * min(ahead[ahead > 0], default=0)


def _extend_to_tips(circles: Circles, outline: Array, width: float) -> Circles:
    """Smooth the midline, continue it straight to the tips, and space its circles evenly."""
    centres, radii = circles.resample(CIRCLE_COUNT)
    blur = min(MIDLINE_BLUR * width / arc_lengths(centres)[-1], 0.05) * CIRCLE_COUNT
    centres = blur_open_curve(centres, blur)
    first = _cast_ray(centres[0], centres[1], outline)
    last = _cast_ray(centres[-1], centres[-2], outline)
    extended = Circles(np.concatenate([[first], centres, [last]]), np.pad(radii, 1))
    return extended.resample(CIRCLE_COUNT)


def _check_one_worm(circles: Circles, outline: Array) -> None:
    radii, median = circles.radii, np.median(circles.radii)
    if circles.length < MIN_SLENDERNESS * 2 * radii.max():
        raise _outline_error("it is too wide for its length")
    if radii.max() > MAX_BULGE * median:
        raise _outline_error("it bulges")
    if circles.distances_outside(outline).min(axis=1).max() > MAX_UNCOVERED * median:
        raise _outline_error("it branches")
    envelope = np.minimum(np.maximum.accumulate(radii), np.maximum.accumulate(radii[::-1])[::-1])
    if (envelope - radii).max() > MAX_WAIST * median:
        raise _outline_error("it has a waist")
    steps = np.diff(circles.centres)
    directions, reach = np.unwrap(np.angle(steps)), int(np.ceil(median / np.abs(steps).mean()))
    if np.abs(directions[reach:] - directions[:-reach]).max() > MAX_TURN:
        raise _outline_error("its midline has a kink")


def inscribe_circles(hull: Array) -> Circles:
    """Fit circles along the inside of a worm's (K, 2) outline. Either end may come first."""
    if hull.ndim != 2 or hull.shape[1] != 2 or len(hull) < 4 or not np.isfinite(hull).all():
        raise CenderError("A hull is four or more finite x, y, in order around the worm.")
    outline, normals, width = _smooth_outline(hull)
    first, second = _find_tips(outline, width)
    around = (first + np.arange(1, EDGE_POINTS)) % EDGE_POINTS
    one, other = np.split(around, [(second - first) % EDGE_POINTS])
    circles = _fit_between_edges(outline[one], normals[one], outline[other])
    if len(circles.radii) < len(one) / 2 or circles.length < width:
        raise _outline_error("it has no two edges that face each other")
    unsmoothed = hull @ [1, 1j]  # smoothing has shortened sharp tips, and hidden forks
    circles = _extend_to_tips(circles, unsmoothed, width)
    _check_one_worm(circles, unsmoothed[:: 1 + len(unsmoothed) // CIRCLE_COUNT])
    return circles
