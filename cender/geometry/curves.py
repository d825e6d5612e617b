"""Coordinates along a curve in the image plane. Points are x + iy, and places along + i across."""

from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import gaussian_filter1d

from cender.core.types import Array


def arc_lengths(curve: Array) -> Array:
    return np.concatenate([[0], np.cumsum(np.abs(np.diff(curve)))])


def resample_evenly(curve: Array, values: Array, count: int) -> Array:
    """Interpolate values known at the curve's points to `count` even steps from end to end."""
    arc = arc_lengths(curve)
    return np.interp(np.linspace(0, arc[-1], count), arc, values)


def blur_curve(curve: Array, blur: float, mode: str) -> Array:
    """Blur a curve, and add the blurred residual back so that its bends are not cut."""
    once = gaussian_filter1d(curve, blur, mode=mode)
    return once + gaussian_filter1d(curve - once, blur, mode=mode)


def blur_open_curve(curve: Array, blur: float) -> Array:
    """Blur a curve whose ends stay in place, thanks to an odd reflection."""
    margin = len(curve) // 4
    padded = np.pad(curve, margin, "reflect", reflect_type="odd")
    return blur_curve(padded, blur, "nearest")[margin:-margin]


class Curve(NamedTuple):
    """The across axis is a quarter turn from the along axis, as y is from x, so nothing mirrors."""

    points: Array
    arc: Array  # how far along each point is, increasing
    directions: Array  # radians, without jumps of a whole turn

    @classmethod
    def from_points(cls, points: Array) -> Self:
        return cls(points, arc_lengths(points), np.unwrap(np.angle(np.gradient(points))))

    def extend(self, length: float) -> Self:
        """Continue the curve straight on at both ends."""
        headings = np.exp(1j * self.directions[[0, -1]])
        first, last = self.points[[0, -1]] + headings * [-length, length]
        return type(self)(
            np.r_[first, self.points, last],
            np.r_[self.arc[0] - length, self.arc, self.arc[-1] + length],
            np.pad(self.directions, 1, "edge"),
        )

    def at(self, along: Array | float) -> Array:
        return np.asarray(np.interp(along, self.arc, self.points))

    def heading(self, along: Array) -> Array:
        return np.exp(1j * np.interp(along, self.arc, self.directions))

    def to_image(self, along: Array, across: Array, origin: Array | complex = 0) -> Array:
        """Convert places along and across the curve to points, measured from `origin`."""
        return self.at(along) - origin + 1j * across * self.heading(along)

    def along_tangents(self, samples: Array, points: Array) -> Array:
        """Convert points to places, taking the curve for its tangents at the indices `samples`."""
        headings = np.exp(1j * self.directions[samples])
        return (points - self.points[samples]) / headings + self.arc[samples]

    def from_image(self, points: Array, refinements: int = 0) -> Array:
        """Convert (N,) points to places. With enough `refinements`, this inverts `to_image`."""
        places = self.along_tangents(np.abs(points[:, None] - self.points).argmin(axis=1), points)
        for _ in range(refinements):
            along = places.real
            places = along + (points - self.at(along)) / self.heading(along)
        return places
