"""Neurons in the paper's canonical space: a straight worm, 800 µm from first neuron to last."""

import numpy as np

from cender.core.errors import CenderError
from cender.core.types import Array
from cender.geometry.curves import Curve
from cender.geometry.hulls import Circles, inscribe_circles
from cender.naming.published.clouds import check_positions

LENGTH = 800.0
MAX_OUTSIDE = 1.0  # greatest radii; a neuron further from the hull is not in this worm
MIN_SPAN = 0.7  # of the hull's length; the neurons of a whole worm span over 0.8
MIN_HEAD_RATIO = 2.0  # a head has over four times the neurons of a tail


def unroll(circles: Circles, positions: Array) -> Array:
    """Convert (N, 3) points to µm along the midline, across it, and z. Handedness is kept."""
    plane = positions[:, :2] @ [1, 1j]
    outside = circles.distances_outside(plane)
    gaps = outside.min(axis=1, keepdims=True)
    if strays := int((gaps > MAX_OUTSIDE * circles.radii.max()).sum()):
        raise CenderError(
            f"{strays} of {len(plane)} points lie outside the worm, by up to {gaps.max():.0f} µm; "
            "remove them, or check the pixel size and the order of x and y."
        )
    every = np.arange(len(circles.centres))
    by_circle = Curve.from_points(circles.centres).along_tangents(every, plane[:, None])
    # A point that no circle holds goes with the nearest.
    straight = np.average(by_circle, axis=1, weights=outside <= np.maximum(gaps, 0))
    return np.column_stack([straight.real, straight.imag, positions[:, 2]])


def _is_head_last(circles: Circles, positions: Array, head: tuple[float, float] | None) -> bool:
    if head is not None:
        to_first, to_last = np.abs(circles.centres[[0, -1]] - complex(*head))
        if not min(to_first, to_last) < max(to_first, to_last) / 2:
            raise CenderError(f"{head} is near neither end of the worm; give the nose's x, y.")
        return to_last < to_first
    along = unroll(circles, positions)[:, 0] / circles.length
    first, last = (along < 0.25).sum(), (along > 0.75).sum()
    if max(first, last) < MIN_HEAD_RATIO * min(first, last) + 10:
        raise CenderError("The neurons do not show which end is the head; give the nose's x, y.")
    return last > first


def straighten_worm(
    hull: Array, positions: Array, head: tuple[float, float] | None = None
) -> Array:
    """Straighten a whole worm's (N, 3) neurons: x runs from 0 to 800, and z about its median.

    `head` is an x, y in µm near the nose; without it, the head is the end with most neurons.
    Whether y points dorsally depends on which side the worm lay.
    """
    positions, circles = check_positions(positions, "The worm", 2), inscribe_circles(hull)
    if _is_head_last(circles, positions, head):
        circles = Circles(circles.centres[::-1], circles.radii[::-1])
    body = unroll(circles, positions)
    span, length = np.ptp(body[:, 0]), circles.length
    if span < MIN_SPAN * length:
        raise CenderError(
            f"The points span {span:.0f} µm of a worm {length:.0f} µm long; scaling to "
            f"{LENGTH:.0f} µm needs the neurons of both head and tail."
        )
    return (body - [body[:, 0].min(), 0, np.median(body[:, 2])]) * (LENGTH / span)
