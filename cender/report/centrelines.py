"""A sheet of behaviour frames with their centrelines, to check the fit and the head."""

from collections.abc import Callable, Sequence

import cv2
import numpy as np

from cender.core.types import Array
from cender.posture.centrelines import Centrelines

TILE_SIZE, COLUMNS, FRAMES_PER_GROUP = 180, 8, 16
LINE_BGR, NOSE_BGR, TEXT_BGR = (0, 220, 0), (255, 0, 255), (255, 160, 0)
SUBPIXEL_BITS = 4


def select_sheet_frames(fits: Centrelines) -> list[int]:
    """Select evenly spaced frames, some in which the body touches itself, and the worst fits."""
    seen = np.flatnonzero(np.isfinite(fits.costs))
    groups, worst = (seen, seen[fits.touching[seen]]), seen[fits.costs[seen].argsort()[-COLUMNS:]]
    samples = [group[:: -(-len(group) // FRAMES_PER_GROUP) or 1] for group in groups]
    return np.unique(np.concatenate([*samples, worst])).tolist()


def _draw_tile(frame: Array, line: Array, side: float, t: int) -> Array:
    middle = complex(line.real.min() + line.real.max(), line.imag.min() + line.imag.max()) / 2
    scale = TILE_SIZE / side
    shift = TILE_SIZE / 2 * (1 + 1j) - scale * middle
    view = np.array([[scale, 0, shift.real], [0, scale, shift.imag]])
    size, fill = (TILE_SIZE, TILE_SIZE), float(np.median(frame))
    grey = cv2.warpAffine(frame.astype(np.float32), view, size, borderValue=(fill,))
    grey = 255 * (grey - grey.min()) / max(np.ptp(grey), 1e-12)
    tile = cv2.cvtColor(grey.astype(np.uint8), cv2.COLOR_GRAY2BGR)
    line = (scale * line + shift) * 2**SUBPIXEL_BITS
    points = np.column_stack([line.real, line.imag]).astype(np.int32)
    cv2.polylines(tile, [points], False, LINE_BGR, 1, cv2.LINE_AA, SUBPIXEL_BITS)
    nose, radius = points[0].tolist(), 4 << SUBPIXEL_BITS
    cv2.circle(tile, nose, radius, NOSE_BGR, -1, cv2.LINE_AA, SUBPIXEL_BITS)
    font = cv2.FONT_HERSHEY_SIMPLEX
    return cv2.putText(tile, str(t), (4, 16), font, 0.5, TEXT_BGR, 1, cv2.LINE_AA)


def draw_centreline_sheet(
    read: Callable[[int], Array], lines: Array, times: Sequence[int]
) -> bytes:
    """Return a PNG with a tile for each of these frames. A dot shows the nose."""
    side = 1.2 * np.ptp([lines[times].real, lines[times].imag], axis=2).max()
    tiles = [_draw_tile(read(t), lines[t], side, t) for t in times]
    tiles += [np.zeros_like(tiles[0])] * (-len(tiles) % COLUMNS)
    rows = [np.hstack(tiles[first : first + COLUMNS]) for first in range(0, len(tiles), COLUMNS)]
    return cv2.imencode(".png", np.vstack(rows))[1].tobytes()
