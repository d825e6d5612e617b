"""Where labels go so that they cover neither each other nor any mark."""

import numpy as np
from scipy.spatial import KDTree

from cender.core.types import Array

DIRECTIONS = np.exp(2j * np.pi * (np.arange(16) - 2) / 16)
GAPS = (0, 5, 11, 18, 27, 38, 52, 70)  # pixels beyond the nearest place


def _is_free(taken: Array, left: int, top: int, width: int, height: int) -> bool:
    inside = 0 <= left <= taken.shape[1] - width and 0 <= top <= taken.shape[0] - height
    return inside and not taken[top : top + height, left : left + width].any()


def label_places(marks: Array, sizes: Array, radius: int, canvas: tuple[int, int]) -> Array:
    """(N, 2) centres for labels of (N, 2) `sizes`, NaN where the size is 0 or there is no room.

    `marks` is (N, 2) x and y, and `canvas` is width and height. All are pixels.
    """
    taken, places = np.zeros(canvas[::-1], bool), np.full((len(marks), 2), np.nan)
    for x, y in np.rint(marks).astype(int):
        taken[max(y - radius, 0) : max(y + radius, 0), max(x - radius, 0) : max(x + radius, 0)] = 1
    # The crowded choose first, since the others have room to spare.
    crowding = KDTree(marks).query_ball_point(marks, 10 * radius, return_length=True)
    steps = np.column_stack([DIRECTIONS.real, DIRECTIONS.imag])
    steps /= np.abs(steps).max(axis=1, keepdims=True)
    for index in np.argsort(-crowding, kind="stable"):
        size = sizes[index]
        offsets = np.vstack([steps * (size / 2 + radius + 1 + gap) for gap in GAPS])
        corners = np.rint(marks[index] + offsets - size / 2).astype(int) if size.all() else []
        for left, top in corners:
            if _is_free(taken, left, top, *size):
                taken[top : top + size[1], left : left + size[0]] = True
                places[index] = size / 2 + (left, top)
                break
    return places
