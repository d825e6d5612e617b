"""overlay.png: one volume as the camera saw it, with every identity labelled."""

import io

import numpy as np
import pandas as pd
from matplotlib import colormaps, style
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from cender.core.types import UNKNOWN, Array, VoxelSize
from cender.report.projections import to_grey

LABEL_DIRECTIONS = np.exp(2j * np.pi * (np.arange(16) - 2) / 16)
LABEL_GAPS = (0, 5, 11, 18, 27, 38, 52, 70)  # pixels beyond the nearest place
MARGIN = 10.0  # µm around the neurons
DPI, BORDER = 100, 70
PIXELS_PER_MICRON, LONGER_SIDE = 13, (600, 1400)
FONT_SIZE = 8  # points
DIGIT_WIDTH, LINE_HEIGHT, DOT_RADIUS = 7.2, 12, 4  # pixels


def _is_free(taken: Array, left: int, top: int, width: int, height: int) -> bool:
    inside = 0 <= left <= taken.shape[1] - width and 0 <= top <= taken.shape[0] - height
    return inside and not taken[top : top + height, left : left + width].any()


def place_labels(marks: Array, sizes: Array, radius: int, canvas: tuple[int, int]) -> Array:
    """(N, 2) centres for labels of (N, 2) `sizes`, NaN where the size is 0 or there is no room.

    `marks` is (N, 2) x and y, and `canvas` is width and height. All are pixels.
    """
    taken, places = np.zeros(canvas[::-1], bool), np.full((len(marks), 2), np.nan)
    for x, y in np.rint(marks).astype(int):
        taken[max(y - radius, 0) : max(y + radius, 0), max(x - radius, 0) : max(x + radius, 0)] = 1
    # The crowded choose first, since the others have room to spare.
    crowding = KDTree(marks).query_ball_point(marks, 10 * radius, return_length=True)
    steps = np.column_stack([LABEL_DIRECTIONS.real, LABEL_DIRECTIONS.imag])
    steps /= np.abs(steps).max(axis=1, keepdims=True)
    for index in np.argsort(-crowding, kind="stable"):
        size = sizes[index]
        offsets = np.vstack([steps * (size / 2 + radius + 1 + gap) for gap in LABEL_GAPS])
        corners = np.rint(marks[index] + offsets - size / 2).astype(int) if size.all() else []
        for left, top in corners:
            if _is_free(taken, left, top, *size):
                taken[top : top + size[1], left : left + size[0]] = True
                places[index] = size / 2 + (left, top)
                break
    return places


def colour_ids(ids: Array) -> Array:
    """(N, 3) light colours that differ between near ids."""
    hues = colormaps["hsv"](ids * 0.618 % 1)[:, :3]
    white = 0.6 - 0.3 * hues[:, 1:2]  # blue and red need more to stand out from black
    return hues * (1 - white) + white


def _draw_labels(axes: Axes, neurons: pd.DataFrame) -> int:
    """Returns how many of the labels had no room."""
    ids, positions = neurons["id"].to_numpy(np.int64), neurons[["x", "y"]].to_numpy(float)
    named, colours, corner = ids != UNKNOWN, colour_ids(ids), axes.bbox.min
    x, y = positions.T
    axes.scatter(x[named], y[named], s=20, c=colours[named], edgecolors="black", linewidths=0.6)
    axes.scatter(x[~named], y[~named], s=20, c="red", marker="x", linewidths=1)

    sizes = (
        np.array([(round(DIGIT_WIDTH * len(str(id))) + 4, LINE_HEIGHT + 2) for id in ids])
        * named[:, None]
    )
    canvas = int(axes.bbox.width), int(axes.bbox.height)
    pixels = place_labels(axes.transData.transform(positions) - corner, sizes, DOT_RADIUS, canvas)
    placed = ~np.isnan(pixels[:, 0])
    places = axes.transData.inverted().transform(pixels[placed] + corner)
    lines = list(np.stack([positions[placed], places], axis=1))
    axes.add_collection(LineCollection(lines, colors=colours[placed], linewidths=0.7, zorder=0.5))
    backing = {"facecolor": "black", "alpha": 0.7, "linewidth": 0, "pad": 0.5}
    for place, id, colour in zip(places, ids[placed], colours[placed], strict=True):
        axes.annotate(
            str(id), place, c=colour, size=FONT_SIZE, ha="center", va="center", bbox=backing
        )
    return int((named & ~placed).sum())


def draw_overlay(
    projection: Array | None, field: Array, voxel: VoxelSize, neurons: pd.DataFrame, t: int
) -> Figure:
    """`field` is the recording's width and height in µm. No text of the user's is drawn."""
    low = first = -np.array(voxel[:2]) / 2
    high = last = first + field
    if len(neurons):
        positions = neurons[["x", "y"]].to_numpy(float)
        low, high = positions.min(axis=0) - MARGIN, positions.max(axis=0) + MARGIN
    longer = (high - low).max()
    size = (high - low) / longer * np.clip(longer * PIXELS_PER_MICRON, *LONGER_SIDE)
    whole = np.ceil(size + 2 * BORDER)
    figure = Figure(figsize=tuple(whole / DPI), dpi=DPI)
    axes = figure.add_axes((*BORDER / whole, *size / whole), facecolor="black")
    title = f"Volume {t}"
    if projection is None:
        title += ", which could not be read"
    else:
        edges = (first[0], last[0], last[1], first[1])
        axes.imshow(to_grey(projection), "gray", vmin=0, vmax=255, extent=edges, aspect="auto")
    axes.set(xlim=(low[0], high[0]), ylim=(high[1], low[1]), xlabel="x (µm)", ylabel="y (µm)")
    if len(neurons) and (unlabelled := _draw_labels(axes, neurons)):
        title += f"; {unlabelled} labels had no room"
    axes.set_title(f"{title}. A red cross has no identity.", size=11, loc="left")
    return figure


def render_overlay(
    projection: Array | None, field: Array, voxel: VoxelSize, neurons: pd.DataFrame, t: int
) -> bytes:
    buffer = io.BytesIO()
    with style.context("default"):  # a user's own font or LaTeX would not fit the labels' places
        draw_overlay(projection, field, voxel, neurons, t).savefig(
            buffer, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": 3}
        )
    return buffer.getvalue()
