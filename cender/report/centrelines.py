"""A sheet of behaviour frames with their centrelines, to check the fit and the head."""

from collections.abc import Callable, Sequence

import cv2
import numpy as np

from cender.core.types import Array
from cender.posture.centrelines import Centrelines

TILE_SIZE, COLUMNS, FRAMES_PER_GROUP = 180, 8, 16
LINE_COLOUR, NOSE_COLOUR, TEXT_COLOUR = (
    (0, 220, 0),
    (255, 0, 255),
    (255, 160, 0),
)  # blue, green, red
SUBPIXEL_BITS = 4


def select_sheet_frames(found: Centrelines) -> list[int]:
    """Some from all through the movie, some in which the body touches itself, and the worst."""
    seen = np.flatnonzero(np.isfinite(found.costs))
    groups = [
        it[:: -(-len(it) // FRAMES_PER_GROUP) or 1] for it in (seen, seen[found.touching[seen]])
    ]
    return np.unique(
        np.concatenate([*groups, seen[found.costs[seen].argsort()[-COLUMNS:]]])
    ).tolist()


def _draw_tile(frame: Array, line: Array, side: float, t: int) -> Array:
    middle = complex(line.real.min() + line.real.max(), line.imag.min() + line.imag.max()) / 2
    scale = TILE_SIZE / side
    shift = TILE_SIZE / 2 * (1 + 1j) - scale * middle
    view = np.array([[scale, 0, shift.real], [0, scale, shift.imag]])
    grey = cv2.warpAffine(
        frame.astype(np.float32),
        view,
        (TILE_SIZE, TILE_SIZE),
        borderValue=(float(np.median(frame)),),
    )
    grey = 255 * (grey - grey.min()) / max(np.ptp(grey), 1e-12)
    tile = cv2.cvtColor(grey.astype(np.uint8), cv2.COLOR_GRAY2BGR)
    line = (scale * line + shift) * 2**SUBPIXEL_BITS
    points = np.column_stack([line.real, line.imag]).astype(np.int32)
    cv2.polylines(tile, [points], False, LINE_COLOUR, 1, cv2.LINE_AA, SUBPIXEL_BITS)
    cv2.circle(
        tile, points[0].tolist(), 4 << SUBPIXEL_BITS, NOSE_COLOUR, -1, cv2.LINE_AA, SUBPIXEL_BITS
    )
    return cv2.putText(
        tile, str(t), (4, 16), cv2.FONT_HERSHEY_SIMPLEX, 0.5, TEXT_COLOUR, 1, cv2.LINE_AA
    )


def draw_centreline_sheet(
    read: Callable[[int], Array], lines: Array, frames: Sequence[int]
) -> bytes:
    """A PNG of these frames. A dot marks the nose."""
    side = 1.2 * max(
        np.ptp(part, axis=1).max() for part in (lines[frames].real, lines[frames].imag)
    )
    tiles = [_draw_tile(read(t), lines[t], side, t) for t in frames]
    tiles += [np.zeros_like(tiles[0])] * (-len(tiles) % COLUMNS)
    rows = [np.hstack(tiles[first : first + COLUMNS]) for first in range(0, len(tiles), COLUMNS)]
    return cv2.imencode(".png", np.vstack(rows))[1].tobytes()
