"""The report's pictures, as PNG bytes."""

import io

import numpy as np
import pandas as pd
from matplotlib import colormaps, patheffects
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cender.core.types import UNKNOWN, Array, VoxelSize

MARGIN = 10.0  # µm around the neurons


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, bbox_inches="tight", metadata={"Software": None})
    return buffer.getvalue()


def labelled_projection(volume: Array, voxel: VoxelSize, neurons: pd.DataFrame) -> bytes:
    """A (Z, Y, X) volume's maximum projection, with a mark and the id on each of its neurons."""
    projection = volume.max(axis=0).astype(float)
    dark, bright = np.percentile(projection, [50, 99.95])
    shown = ((projection - dark) / (bright - dark or 1)).clip(0, 1) ** 0.6
    right, bottom = (np.array(projection.shape[::-1]) - 0.5) * voxel[:2]
    left, top = -voxel.x / 2, -voxel.y / 2

    figure = Figure(figsize=(13, 10))
    axes = figure.subplots()
    axes.imshow(shown, cmap="gray", vmin=0, vmax=1, extent=(left, right, bottom, top))
    axes.set(xlabel="x (µm)", ylabel="y (µm)")
    if len(neurons):
        x, y, ids = (neurons[column].to_numpy() for column in ("x", "y", "id"))
        axes.set_xlim(max(x.min() - MARGIN, left), min(x.max() + MARGIN, right))
        axes.set_ylim(min(y.max() + MARGIN, bottom), max(y.min() - MARGIN, top))
        named = ids != UNKNOWN
        colours = colormaps["hsv"](ids[named] * 0.618 % 1) * 0.65 + 0.35
        axes.scatter(x[named], y[named], s=14, c=colours, edgecolors="black", linewidths=0.5)
        axes.scatter(x[~named], y[~named], s=18, c="red", marker="x", linewidths=0.8)
        outline = [patheffects.withStroke(linewidth=1.4, foreground="black")]
        for at_x, at_y, name, colour in zip(x[named], y[named], ids[named], colours, strict=True):
            axes.text(at_x + 0.4, at_y - 0.4, str(name), c=colour, size=7, path_effects=outline)
    return _png(figure)


def activity_heat_map(traces: pd.DataFrame, unit: str) -> bytes:
    """One row for each id of a traces table; grey where the neuron was not seen."""
    ids, values = traces.columns[1:], traces.iloc[:, 1:].to_numpy(float).T
    low, high = np.nanpercentile(values, [1, 99])
    figure = Figure(figsize=(13, 2.5 + min(len(ids), 200) / 30))
    axes = figure.subplots()
    colours = colormaps["viridis"].with_extremes(bad="lightgrey")
    image = axes.imshow(values, colours, aspect="auto", vmin=low, vmax=high, interpolation="auto")
    rows = range(0, len(ids), -(-len(ids) // 30))
    axes.set_yticks(rows, [str(ids[row]) for row in rows])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel="volume (t)", ylabel="id")
    figure.colorbar(image, label=unit, pad=0.01)
    return _png(figure)
