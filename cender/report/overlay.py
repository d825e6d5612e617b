"""overlay.png: one volume as the camera saw it, with every identity labelled."""

import io

import numpy as np
import pandas as pd
from matplotlib import colormaps, style
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from cender.core.types import UNKNOWN, Array, VoxelSize
from cender.report.label_places import label_places
from cender.report.projections import in_grey

MARGIN = 10.0  # µm around the neurons
DPI, BORDER = 100, 70
PIXELS_PER_MICRON, LONGER_SIDE = 13, (600, 1400)
FONT_SIZE = 8  # points
DIGIT, LINE, MARK_RADIUS = 7.2, 12, 4  # pixels


def identity_colours(ids: Array) -> Array:
    """(N, 3) light colours that differ between near ids."""
    hues = colormaps["hsv"](ids * 0.618 % 1)[:, :3]
    white = 0.6 - 0.3 * hues[:, 1:2]  # blue and red need more to stand out from black
    return hues * (1 - white) + white


def _label(axes: Axes, neurons: pd.DataFrame) -> int:
    """Returns how many of the labels had no room."""
    ids, positions = neurons["id"].to_numpy(np.int64), neurons[["x", "y"]].to_numpy(float)
    named, colours, corner = ids != UNKNOWN, identity_colours(ids), axes.bbox.min
    x, y = positions.T
    axes.scatter(x[named], y[named], s=20, c=colours[named], edgecolors="black", linewidths=0.6)
    axes.scatter(x[~named], y[~named], s=20, c="red", marker="x", linewidths=1)

    sizes = np.array([(round(DIGIT * len(str(id))) + 4, LINE + 2) for id in ids]) * named[:, None]
    canvas = int(axes.bbox.width), int(axes.bbox.height)
    pixels = label_places(axes.transData.transform(positions) - corner, sizes, MARK_RADIUS, canvas)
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


def overlay_figure(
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
        axes.imshow(in_grey(projection), "gray", vmin=0, vmax=255, extent=edges, aspect="auto")
    axes.set(xlim=(low[0], high[0]), ylim=(high[1], low[1]), xlabel="x (µm)", ylabel="y (µm)")
    if len(neurons) and (unlabelled := _label(axes, neurons)):
        title += f"; {unlabelled} labels had no room"
    axes.set_title(f"{title}. A red cross has no identity.", size=11, loc="left")
    return figure


def overlay_png(
    projection: Array | None, field: Array, voxel: VoxelSize, neurons: pd.DataFrame, t: int
) -> bytes:
    buffer = io.BytesIO()
    with style.context("default"):  # a user's own font or LaTeX would not fit the labels' places
        overlay_figure(projection, field, voxel, neurons, t).savefig(
            buffer, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": 3}
        )
    return buffer.getvalue()
