"""names.png: a NeuroPAL image in colour, with the names on its nuclei."""

import io
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cender.core.types import Array, Recording
from cender.io.names import format_names
from cender.report.overlay import BORDER, DPI, MARGIN, draw_labels

LONGER_SIDE, LETTER_WIDTH = 1500, 8.2  # pixels


def _project_rgb(volumes: Sequence[Array], slices: slice) -> Array:
    planes = []
    for volume in volumes:
        dark, bright = np.percentile(volume.max(axis=0), [30, 99.8])
        plane = volume[slices].max(axis=0, initial=volume.min())
        planes.append(np.clip((plane - dark) / (bright - dark or 1), 0, 1) ** 0.7)
    return np.dstack(planes * (3 // len(planes)))


def _draw_names(axes: Axes, positions: Array, names: Array) -> None:
    x, y = positions.T
    axes.scatter(x, y, s=5, c="white", edgecolors="black", linewidths=0.4)
    colours = np.array(["orange" if name.endswith("?") else "white" for name in names], object)
    _, lines = draw_labels(axes, positions, names, colours, LETTER_WIDTH, alpha=0.6)
    lines.set(color="white", linewidth=0.5)


def render_named_image(image: Recording, channels: Sequence[int], named: pd.DataFrame) -> bytes:
    """Draw each half of the stack separately, since the two sides of a head hide each other."""
    positions, voxel = named[["x", "y"]].to_numpy(float), np.array(image.voxel_size)
    shown = format_names(named.assign(id=range(len(named))))
    names = np.array([shown.get(row, "") for row in range(len(named))], object)
    low, high = positions.min(axis=0) - MARGIN, positions.max(axis=0) + MARGIN
    size = (high - low) / (high - low).max() * LONGER_SIDE
    step = (size + BORDER) * ([0, 1] if size[0] >= size[1] else [1, 0])
    whole, middle = np.ceil(size + step + 2 * BORDER), round(named["z"].median() / voxel[2] + 0.5)
    first, last = -voxel[:2] / 2, image.extent[:2] - voxel[:2] / 2
    volumes, deeper = [image.read(0, c) for c in channels], named["z"] / voxel[2] > middle - 0.5
    buffer = io.BytesIO()
    with style.context("default"):
        figure = Figure(figsize=tuple(whole / DPI), dpi=DPI)
        for half, slices in enumerate((slice(0, middle), slice(middle, image.shape[2]))):
            corner = BORDER + step * [half, 1 - half]
            axes = figure.add_axes((*corner / whole, *size / whole), facecolor="black")
            edges = (first[0], last[0], last[1], first[1])
            axes.imshow(_project_rgb(volumes, slices), extent=edges, aspect="auto")
            axes.set(xlim=(low[0], high[0]), ylim=(high[1], low[1]))
            axes.set_title(f"Slices {slices.start} to {slices.stop - 1}; axes in µm", loc="left")
            if (rows := deeper.to_numpy() == half).any():
                _draw_names(axes, positions[rows], names[rows])
        figure.savefig(buffer, format="png", metadata={"Software": None})
    return buffer.getvalue()
