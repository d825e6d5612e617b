"""Convex areas of the image plane, as (K, 2) arrays of their corners."""

import cv2
import numpy as np

from cender.core.types import Array, VoxelSize


def grown_hull(points: Array, margin: float) -> Array:
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    grown = points[:, None] + margin * np.column_stack([np.cos(angles), np.sin(angles)])
    return cv2.convexHull(grown.reshape(-1, 2).astype(np.float32))[:, 0].astype(float)


def within_hull(points: Array, hull: Array) -> Array:
    """For each of (N, 2) points, whether it lies inside or on the edge."""
    edges, offsets = np.roll(hull, -1, axis=0) - hull, points[:, None] - hull
    sides = edges[:, 0] * offsets[..., 1] - edges[:, 1] * offsets[..., 0]
    return (sides >= 0).all(axis=1) | (sides <= 0).all(axis=1)


def cut_around(volume: Array, voxel: VoxelSize, hull: Array) -> tuple[Array, Array]:
    """The part of a (Z, Y, X) volume that holds the hull, and the x, y of its first pixel."""
    step, last = np.array(voxel[:2]), np.array(volume.shape[:0:-1]) - 1
    x0, y0 = np.clip(np.floor(hull.min(axis=0) / step), 0, last).astype(int)
    x1, y1 = np.clip(np.ceil(hull.max(axis=0) / step), 0, last).astype(int)
    return volume[:, y0 : y1 + 1, x0 : x1 + 1], np.array([x0, y0]) * step
