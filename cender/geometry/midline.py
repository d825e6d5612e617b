"""Bending a straight body along a curve in the image plane, and straightening it again."""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from cender.core.types import Array
from cender.geometry.affine import find_principal_axes
from cender.geometry.curves import Curve, arc_lengths

HALF_TURN = np.array([-1.0, -1.0, 1.0])  # a factor that turns a straight cloud end for end, about z
MIN_POINTS_FOR_MIDLINE = 8


def roll(body: Array, angle: float) -> Array:
    """Turn (N, 3) points about the x axis."""
    cos, sin = np.cos(angle), np.sin(angle)
    return body @ np.array([[1, 0, 0], [0, cos, sin], [0, -sin, cos]])


def list_orientations(body: Array, rolls: int) -> list[Array]:
    """Return a straight cloud facing either way along x, at each of `rolls` angles about x."""
    angles = np.arange(rolls) * 2 * np.pi / rolls
    return [roll(body * heading, angle) for heading in (1, HALF_TURN) for angle in angles]


def bend(body: Array, arc: Array, direction: Array) -> Array:
    """Lay (N, 3) straight points, x along the body, on a midline that has its arc 0 at the origin.

    The midline points in `direction` (radians) at each of the increasing lengths `arc`.
    """
    curve = Curve(cumulative_trapezoid(np.exp(1j * direction), arc, initial=0), arc, direction)
    plane = curve.to_image(body[:, 0], body[:, 1], origin=curve.at(0))
    return np.column_stack([plane.real, plane.imag, body[:, 2]])


def align_long_axis(positions: Array) -> Array:
    """Centre (N, 3) points, and turn them about z so that their longest spread lies along x."""
    centred = positions - positions.mean(axis=0)
    plane = centred[:, 0] + 1j * centred[:, 1]
    plane = plane * np.exp(-0.5j * np.angle((plane**2).sum()))
    return np.column_stack([plane.real, plane.imag, centred[:, 2]])


def straighten(positions: Array) -> Array:
    """Convert (N, 3) points to length along a quadratic midline, offset from it, and z; centred.

    Handedness is kept. Which end is the nose is arbitrary: see `HALF_TURN`.
    """
    centred = align_long_axis(positions)
    x, y = centred[:, 0], centred[:, 1]
    if len(positions) < MIN_POINTS_FOR_MIDLINE or np.ptp(x) < 1:
        return centred

    square, slope, offset = np.linalg.lstsq(np.vander(x, 3), y)[0]
    samples = np.linspace(x.min() - 10, x.max() + 10, 128)
    curve = samples + 1j * ((square * samples + slope) * samples + offset)
    directions = np.arctan(2 * square * samples + slope)
    places = Curve(curve, arc_lengths(curve), directions).from_image(x + 1j * y)
    return np.column_stack([places.real - places.real.mean(), places.imag, centred[:, 2]])


def straighten_in_any_plane(positions: Array) -> Array:
    """Straighten an animal that need not lie in the xy plane."""
    centred = positions - positions.mean(axis=0)
    axes = find_principal_axes(centred)
    # Signs come from the cloud's skew, so that its orientation in the image makes no difference.
    axes = axes * np.where(((centred @ axes) ** 3).sum(axis=0) < 0, -1, 1)
    return straighten(centred @ (axes * [1, 1, np.linalg.det(axes)]))
