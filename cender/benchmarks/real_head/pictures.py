"""Pictures for checking a reference, and the tracks that are scored against it, by eye."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cender.core.types import Array, VoxelSize

CROP_RADIUS, MAX_STRIPS, MAX_CROPS = 18, 24, 24  # pixels, rows and columns


def _show(axes: Axes, image: Array, volume: Array, voxel: VoxelSize) -> None:
    """Show the square root of the light above the volume's background, to bring out dim nuclei."""
    floor = float(np.median(volume[:, ::4, ::4]))
    right, bottom = (np.array(image.shape[::-1]) - 0.5) * voxel[:2]
    edges = (-voxel.x / 2, right, bottom, -voxel.y / 2)
    light = np.sqrt(np.maximum(image - floor, 0))
    axes.imshow(light, "gray", vmin=0, vmax=np.sqrt(volume.max() - floor), extent=edges)
    axes.set_axis_off()


def draw_slices(volume: Array, voxel: VoxelSize, marks: pd.DataFrame) -> Figure:
    """Draw every slice. A mark is red, with any id, in its own slice, and blue in the next ones."""
    rows = (len(volume) + 1) // 2
    figure = Figure((20, 10 * rows * volume.shape[1] / volume.shape[2]), dpi=70)
    for z, image in enumerate(volume):
        axes = figure.add_axes((z % 2 / 2, 1 - (z // 2 + 1) / rows, 0.498, 0.99 / rows))
        _show(axes, image, volume, voxel)
        away = ((marks["z"] / voxel.z).round() - z).abs()
        axes.scatter("x", "y", 4, "deepskyblue", data=marks[away == 1])
        axes.scatter("x", "y", 9, "red", data=marks[away == 0])
        for mark in marks[away == 0].itertuples() if "id" in marks else ():
            axes.text(mark.x + 1, mark.y - 1, mark.id, color="yellow", clip_on=True)
    return figure


def draw_tracks(
    volume: Array, voxel: VoxelSize, marks: pd.DataFrame, followed: pd.DataFrame, lost: pd.DataFrame
) -> Figure:
    """Draw a projection with the results as dots, followed nuclei green, and the others red."""
    figure = Figure((16, 16 * volume.shape[1] / volume.shape[2]), dpi=90)
    axes = figure.add_axes((0, 0, 1, 1))
    _show(axes, volume.max(axis=0), volume, voxel)
    axes.scatter("x", "y", 6, "yellow", data=marks)
    for nuclei, colour in ((followed, "lime"), (lost, "red")):
        axes.scatter("x", "y", 200, "none", edgecolors=colour, data=nuclei)
    return figure


def draw_strips(volumes: Array, voxel: VoxelSize, tracks: pd.DataFrame) -> Figure:
    """Draw a row of crops through time for each id. A good track keeps its nucleus on the dot."""
    ids, size = tracks["id"].unique()[:MAX_STRIPS], 2 * CROP_RADIUS + 1
    times = np.unique(np.linspace(0, len(volumes) - 1, MAX_CROPS).round().astype(int))
    mosaic, dots = np.zeros((len(ids) * size, len(times) * size)), []
    for mark in tracks[tracks["id"].isin(ids) & tracks["t"].isin(times)].itertuples():
        place = np.rint(np.divide([mark.z, mark.y, mark.x], voxel[::-1])).astype(int)
        z, y, x = place.clip(0, np.array(volumes.shape[1:]) - 1)
        top, left = size * ids.tolist().index(mark.id), size * times.tolist().index(mark.t)
        crop = np.pad(volumes[mark.t, z], CROP_RADIUS)[y : y + size - 1, x : x + size - 1]
        mosaic[top : top + size - 1, left : left + size - 1] = crop
        dots.append((left + CROP_RADIUS, top + CROP_RADIUS))
    figure = Figure((0.7 * len(times) + 1, 0.7 * len(ids) + 1), dpi=80, layout="constrained")
    axes = figure.add_subplot()
    _show(axes, mosaic, volumes[0], VoxelSize(1, 1, 1))
    axes.plot(*np.reshape(dots, (-1, 2)).T, "r.", markersize=3)
    axes.set_axis_on()
    axes.set_xticks(size * np.arange(len(times)) + CROP_RADIUS, map(str, times))
    axes.set_yticks(size * np.arange(len(ids)) + CROP_RADIUS, map(str, ids))
    axes.set(xlabel="Volume", ylabel="Id")
    return figure
