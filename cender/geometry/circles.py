"""The circles inscribed in a worm's hull (Skuhersky 2022, Eqs. 1 to 3). Points are x + iy."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from cender.core.errors import CenderError
from cender.core.types import Array
from cender.geometry.curves import arc_lengths, blurred, blurred_between_ends, evenly

CIRCLES, EDGE_POINTS = 1000, 2000
OUTLINE_BLUR, MIDLINE_BLUR = 0.35, 0.45  # in mean widths of the body
LEAST_OPPOSITION = np.radians(130)  # between a circle's two contacts; less is the cap of a tip
# What one free worm looks like:
LEAST_SLENDERNESS = 6.0  # length over greatest width
MOST_BULGE = 1.45  # greatest radius over the median
MOST_WAIST = 0.35  # how far the radius dips between two wider parts, in median radii
MOST_TURN = 1.0  # radians over one median radius; at more, the inner edge would fold
MOST_UNCOVERED = 0.75  # how far the hull lies outside every circle, in median radii


class Circles(NamedTuple):
    centres: Array  # (CIRCLES,) x + iy, evenly spaced from tip to tip
    radii: Array

    def reversed(self) -> "Circles":
        return Circles(self.centres[::-1], self.radii[::-1])

    def outside(self, points: Array) -> Array:
        """(N, CIRCLES) how far each point is outside each circle."""
        return np.abs(points[:, None] - self.centres) - self.radii


def _tangled(sign: str) -> CenderError:
    return CenderError(
        f"The outline is not that of one free worm: {sign}. The animal may be coiled, or touch "
        "another object; use another image, or a mask that parts them."
    )


def _smooth_outline(hull: Array) -> tuple[Array, Array, float]:
    """Evenly spaced points around the hull, their inward normals, and the body's mean width."""
    loop = np.append(hull, hull[:1], axis=0) @ [1, 1j]
    area, perimeter = (loop[:-1].conj() * loop[1:]).imag.sum() / 2, arc_lengths(loop)[-1]
    if abs(area) <= 1e-6 * perimeter**2:
        raise _tangled("it has no area")
    loop, width = loop if area > 0 else loop[::-1], 2 * abs(area) / perimeter
    blur = OUTLINE_BLUR * width / perimeter * EDGE_POINTS
    knots = blurred(evenly(loop, loop, EDGE_POINTS + 1)[:-1], blur, "wrap")
    knots = np.append(knots, knots[0])
    arc = arc_lengths(knots)
    spline = CubicSpline(arc, knots, bc_type="periodic")
    places = np.linspace(0, arc[-1], EDGE_POINTS, endpoint=False)
    return spline(places), 1j * np.exp(1j * np.angle(spline(places, 1))), width


def _tips(outline: Array, width: float) -> tuple[int, int]:
    """The sharpest outward corner, and the sharpest that is far from it around the outline."""
    reach = max(round(width / abs(outline[1] - outline[0])), 1)
    turn = np.angle((np.roll(outline, -reach) - outline) / (outline - np.roll(outline, reach)))
    first = int(turn.argmax())
    far = (first + np.arange(EDGE_POINTS // 3, 2 * EDGE_POINTS // 3)) % EDGE_POINTS
    return first, int(far[turn[far].argmax()])


def _touching_both(edge: Array, normals: Array, opposite: Array) -> Circles:
    """The circle at each point of one edge that touches the other, but for the tips' caps."""
    # Eq. 1 is 0 at t = |chord|² / (2 chord·n), so Eq. 2 is first 0 at the least such t.
    chords = (opposite - edge[:, None]) * normals.conj()[:, None]
    radii = np.abs(chords) ** 2 / np.maximum(2 * chords.real, 1e-12)
    contacts = np.arange(len(edge)), radii.argmin(axis=1)
    across = np.pi - 2 * np.abs(np.angle(chords[contacts])) > LEAST_OPPOSITION
    return Circles((edge + normals * radii[contacts])[across], radii[contacts][across])


def _exit(start: complex, behind: complex, outline: Array) -> complex:
    """Where a line that goes straight on first meets the outline."""
    heading = (start - behind) / abs(start - behind)
    corners = (outline - start) / heading
    edges = np.roll(corners, -1) - corners
    crossing = (corners.imag > 0) != (np.roll(corners, -1).imag > 0)
    corners, edges = corners[crossing], edges[crossing]
    ahead = corners.real - corners.imag * edges.real / edges.imag
    return start + heading * min(ahead[ahead > 0], default=0)


def _from_tip_to_tip(circles: Circles, outline: Array, width: float) -> Circles:
    """Smoothed, continued straight to the tips, and evenly spaced."""
    centres, radii = (evenly(circles.centres, values, CIRCLES) for values in circles)
    blur = min(MIDLINE_BLUR * width / arc_lengths(centres)[-1], 0.05) * CIRCLES
    centres = blurred_between_ends(centres, blur)
    first, last = _exit(centres[0], centres[1], outline), _exit(centres[-1], centres[-2], outline)
    centres, radii = np.concatenate([[first], centres, [last]]), np.pad(radii, 1)
    return Circles(evenly(centres, centres, CIRCLES), evenly(centres, radii, CIRCLES))


def _check_one_worm(circles: Circles, outline: Array) -> None:
    radii, usual = circles.radii, np.median(circles.radii)
    if arc_lengths(circles.centres)[-1] < LEAST_SLENDERNESS * 2 * radii.max():
        raise _tangled("it is too wide for its length")
    if radii.max() > MOST_BULGE * usual:
        raise _tangled("it bulges")
    if circles.outside(outline).min(axis=1).max() > MOST_UNCOVERED * usual:
        raise _tangled("it branches")
    either_side = np.minimum(np.maximum.accumulate(radii), np.maximum.accumulate(radii[::-1])[::-1])
    if (either_side - radii).max() > MOST_WAIST * usual:
        raise _tangled("it has a waist")
    steps = np.diff(circles.centres)
    directions, reach = np.unwrap(np.angle(steps)), int(np.ceil(usual / np.abs(steps).mean()))
    if np.abs(directions[reach:] - directions[:-reach]).max() > MOST_TURN:
        raise _tangled("its midline has a kink")


def inscribed_circles(hull: Array) -> Circles:
    """The circles within a (K, 2) outline. Which end comes first is arbitrary."""
    if hull.ndim != 2 or hull.shape[1] != 2 or len(hull) < 4 or not np.isfinite(hull).all():
        raise CenderError("A hull is four or more finite x, y, in order around the worm.")
    outline, normals, width = _smooth_outline(hull)
    first, second = _tips(outline, width)
    around = (first + np.arange(1, EDGE_POINTS)) % EDGE_POINTS
    one, other = np.split(around, [(second - first) % EDGE_POINTS])
    circles = _touching_both(outline[one], normals[one], outline[other])
    if len(circles.radii) < len(one) / 2 or arc_lengths(circles.centres)[-1] < width:
        raise _tangled("it has no two edges that face each other")
    given = hull @ [1, 1j]  # smoothing has shortened sharp tips, and hidden forks
    circles = _from_tip_to_tip(circles, given, width)
    _check_one_worm(circles, given[:: 1 + len(given) // CIRCLES])
    return circles
