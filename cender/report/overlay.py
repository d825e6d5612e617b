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


def _place_labels(dots: Array, sizes: Array, canvas: tuple[int, int]) -> Array:
    """Return (N, 2) centres, in pixels, at which labels cover neither each other nor any dot.

    A centre is NaN if the label's size is 0 or there is no room. `canvas` is width and height.
    """
    radius = DOT_RADIUS
    taken, centres = np.zeros(canvas[::-1], bool), np.full((len(dots), 2), np.nan)
    for x, y in np.rint(dots).astype(int):
        taken[max(y - radius, 0) : max(y + radius, 0), max(x - radius, 0) : max(x + radius, 0)] = 1
    # Labels in crowded areas are placed first, since the others have room to spare.
    crowding = KDTree(dots).query_ball_point(dots, 10 * radius, return_length=True)
    steps = np.column_stack([LABEL_DIRECTIONS.real, LABEL_DIRECTIONS.imag])
    steps /= np.abs(steps).max(axis=1, keepdims=True)
    for index in np.argsort(-crowding, kind="stable"):
        size = sizes[index]
        offsets = np.vstack([steps * (size / 2 + radius + 1 + gap) for gap in LABEL_GAPS])
        corners = np.rint(dots[index] + offsets - size / 2).astype(int) if size.all() else []
        for left, top in corners:
            if _is_free(taken, left, top, *size):
                taken[top : top + size[1], left : left + size[0]] = True
                centres[index] = size / 2 + (left, top)
                break
    return centres


def draw_labels(
    axes: Axes, positions: Array, texts: Array, colours: Array, char_width: float, alpha: float
) -> tuple[Array, LineCollection]:
    """Write texts near their positions. Return which had room, and the lines that lead to them."""
    sizes = [(round(char_width * len(text)) + 4, LINE_HEIGHT + 2) for text in texts]
    corner, canvas = axes.bbox.min, (int(axes.bbox.width), int(axes.bbox.height))
    dots = axes.transData.transform(positions) - corner
    pixels = _place_labels(dots, np.array(sizes) * (texts != "")[:, None], canvas)
    placed = ~np.isnan(pixels[:, 0])
    centres = axes.transData.inverted().transform(pixels[placed] + corner)
    axes.add_collection(lines := LineCollection(list(np.stack([positions[placed], centres], 1))))
    box = {"facecolor": "black", "alpha": alpha, "linewidth": 0, "pad": 0.5}
    for centre, text, colour in zip(centres, texts[placed], colours[placed], strict=True):
        label = axes.annotate(text, centre, c=colour, size=FONT_SIZE, bbox=box, parse_math=False)
        label.set(ha="center", va="center")
    return placed, lines


def colour_ids(ids: Array) -> Array:
    """Return (N, 3) light colours that differ between neighbouring ids."""
    hues = colormaps["hsv"](ids * 0.618 % 1)[:, :3]
    white = 0.6 - 0.3 * hues[:, 1:2]  # blue and red need more to stand out from black
    return hues * (1 - white) + white


def _draw_neurons(axes: Axes, neurons: pd.DataFrame) -> int:
    """Draw the neurons with their ids, and return how many labels had no room."""
    ids, positions = neurons["id"].to_numpy(np.int64), neurons[["x", "y"]].to_numpy(float)
    named, colours = ids != UNKNOWN, colour_ids(ids)
    x, y = positions.T
    axes.scatter(x[named], y[named], s=20, c=colours[named], edgecolors="black", linewidths=0.6)
    axes.scatter(x[~named], y[~named], s=20, c="red", marker="x", linewidths=1)
    texts = np.where(named, ids.astype(str), "")
    placed, lines = draw_labels(axes, positions, texts, colours, DIGIT_WIDTH, alpha=0.7)
    lines.set(color=colours[placed], linewidth=0.7, zorder=0.5)
    return int((named & ~placed).sum())


def draw_overlay(
    projection: Array | None, field: Array, voxel: VoxelSize, neurons: pd.DataFrame, t: int
) -> Figure:
    """Draw volume `t` and its neurons. `field` is the recording's width and height in µm."""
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
    if len(neurons) and (unlabelled := _draw_neurons(axes, neurons)):
        title += f"; {unlabelled} labels had no room"
    axes.set_title(f"{title}. A red cross has no identity.", size=11, loc="left")
    return figure


def render_overlay(
    projection: Array | None, field: Array, voxel: VoxelSize, neurons: pd.DataFrame, t: int
) -> bytes:
    buffer = io.BytesIO()
    with style.context("default"):  # a user's own font or LaTeX would not fit the labels' places
        figure, options = draw_overlay(projection, field, voxel, neurons, t), {"compress_level": 3}
        figure.savefig(buffer, format="png", metadata={"Software": None}, pil_kwargs=options)
    return buffer.getvalue()
