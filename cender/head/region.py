"""The head region of a volume (Fig 2)."""

from dataclasses import dataclass

import cv2
import numpy as np

from cender.core.types import Array, HeadAxes, VoxelSize
from cender.geometry.hulls import grow_hull
from cender.head.axes import fit_axes_to_outline
from cender.head.settings import HeadSettings


@dataclass(frozen=True)
class HeadRegion:
    hull: Array  # (K, 2) corners of the convex area in which to look for neurons, µm
    axes: HeadAxes


def _square_kernel(side: float, voxel: VoxelSize) -> Array:
    rows, columns = (2 * round((side / step - 1) / 2) + 1 for step in (voxel.y, voxel.x))
    return np.ones((max(rows, 1), max(columns, 1)), np.uint8)


def _find_blobs(mask: Array) -> list[Array]:
    return list(cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0])


def find_head(volume: Array, voxel: VoxelSize, settings: HeadSettings) -> HeadRegion | None:
    """Find the largest bright blob in a (Z, Y, X) volume's projection; None if it is blank."""
    projection = volume.max(axis=0).astype(np.float32)
    closed: Array = cv2.medianBlur(projection, 5)
    closed = cv2.dilate(closed, _square_kernel(settings.dilation, voxel))
    closed = cv2.erode(closed, _square_kernel(settings.erosion, voxel))
    if settings.compress:
        closed = np.sqrt(closed - closed.min())
    bright = (closed > closed.mean() + closed.std() * (0.5 if settings.compress else 1)).view("u1")
    if not bright.any():
        return None

    contour = max(_find_blobs(bright), key=cv2.contourArea)
    filled = cv2.drawContours(np.zeros_like(bright), [contour], -1, (1,), cv2.FILLED)
    rows, columns = np.nonzero(filled)
    intensity = projection[rows, columns].astype(float)
    of_interest = intensity >= min(intensity.mean() + intensity.std(), intensity.max())
    pixel = np.array(voxel[:2])
    axes = fit_axes_to_outline(
        cv2.approxPolyDP(contour, 1, closed=True)[:, 0] * pixel,
        np.column_stack([columns, rows])[of_interest] * pixel,
        # Floating-point images can be negative, which no weight may be.
        intensity[of_interest] - min(intensity.min(), 0) + 1e-12,
    )
    if settings.join:
        contour = _join_neighbours(contour, bright, _square_kernel(settings.join, voxel))
    return HeadRegion(grow_hull(contour[:, 0] * pixel, settings.margin), axes)


def _join_neighbours(contour: Array, bright: Array, gap: Array) -> Array:
    """Return the outline points of a blob, and of all that a chain of small gaps links to it."""
    groups = cv2.connectedComponents(cv2.dilate(bright, gap))[1]
    x, y = contour[0, 0]
    return np.vstack(_find_blobs(bright & (groups == groups[y, x])))
