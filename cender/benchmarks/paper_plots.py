"""Figures 8 to 10 of Wu et al. 2022, drawn from the tables of their parts."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

STAR: dict[str, Any] = {"linestyle": "", "marker": "*", "markersize": 11}  # for published values
SPLIT_MARKERS = {"training": "o", "validation": "^", "test": "x"}


def _set_title(panel: Axes, letter: str, title: str, table: pd.DataFrame) -> None:
    origin = " and ".join(table["data"].dropna().unique()) or "no data"
    panel.set_title(f"{letter}  {title} ({origin})", loc="left", fontsize=10)
    panel.spines[["top", "right"]].set_visible(False)


def _plot_distances(panel: Axes, table: pd.DataFrame) -> None:
    rows, columns = table[["x", "y"]].to_numpy(int).T
    matrix = np.zeros((columns.max() + 1,) * 2)
    matrix[rows, columns] = table["z"]
    panel.figure.colorbar(panel.imshow(matrix + matrix.T), label="cosine distance")
    panel.set(xlabel="identity", ylabel="identity")


def _plot_embedding(panel: Axes, table: pd.DataFrame) -> None:
    for split, rows in table.groupby("series", sort=False):
        style = {"marker": SPLIT_MARKERS[split], "label": split, "linewidths": 0.6}
        colours = rows["z"] % 20
        panel.scatter(rows["x"], rows["y"], 9, colours, cmap="tab20", vmin=0, vmax=19, **style)
    panel.set(xticks=[], yticks=[], xlabel="t-SNE, coloured by identity")
    panel.legend(fontsize=8, ncols=3, loc="lower center", frameon=False)
    panel.margins(y=0.12)


def _plot_lines(panel: Axes, table: pd.DataFrame, xlabel: str, style: str) -> None:
    for series, rows in table.groupby("series", sort=False):
        label = series.replace("`", "")
        if series == "published":
            panel.plot(rows["x"], 100 * rows["y"], color="k", label="published (real)", **STAR)
        else:
            panel.plot(rows["x"], 100 * rows["y"], style, label=label, markersize=3)
    panel.set(xlabel=xlabel, ylabel="top-1 (%)", ylim=(0, 103))
    if len(table):
        panel.legend(fontsize=8, loc="lower right")


def draw_figure_8(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(12, 6.6), layout="constrained")
    panels = figure.subplot_mosaic("ACD;BEF")
    titles = ["Class vectors of C1", "Embedding of C1", "C1", "C1, 130 training volumes", "NeRVE"]
    for letter, title in zip("ABCDEF", [*titles, "NeRVE, 130 training volumes"], strict=True):
        panel, rows = panels[letter], table[table["panel"] == letter]
        if letter in "AB":
            (_plot_distances if letter == "A" else _plot_embedding)(panel, rows)
        elif letter in "CE":
            _plot_lines(panel, rows, "training volumes", "o-")
        else:
            _plot_lines(panel, rows, "volume", ".")
        _set_title(panel, letter, title, rows)
    return figure


def draw_figure_9(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(12, 4), layout="constrained")
    curves, violins = figure.subplots(1, 2, width_ratios=[2, 3])
    colours: dict[str, str] = {}
    for series, rows in table[table["panel"] == "A"].groupby("series", sort=False):
        colour = colours.setdefault(series.split(",")[0], f"C{len(colours)}")
        if series.endswith("published"):
            curves.plot(rows["x"], 100 * rows["y"], color=colour, label=f"{series} (real)", **STAR)
        else:
            label = f"{series} ({rows['data'].iloc[0]})"
            curves.plot(rows["x"], 100 * rows["y"], "o-", color=colour, label=label)
    curves.set(xlabel="training volumes of C1", ylabel="top-1 (%)", ylim=(0, 103))
    curves.set_title("A  By template, in another animal", loc="left", fontsize=10)
    curves.legend(fontsize=8)
    ticks: list[str] = []
    for series, rows in table[table["panel"] == "B"].groupby("series", sort=False):
        if series.endswith("published"):
            violins.axhline(100 * rows["y"].iloc[0], color="k", linestyle=":", label=series)
            continue
        violins.violinplot([100 * rows["y"]], [len(ticks)], showmeans=True, widths=0.8)
        ticks.append("\n".join([series, *rows["data"].iloc[0].split("; ")]))
    violins.set_xticks(range(len(ticks)), ticks, fontsize=7)
    violins.set(ylabel="top-1 of each volume (%)", ylim=(0, 103))
    violins.set_title("B  Trained on 130 volumes → scored", loc="left", fontsize=10)
    violins.legend(fontsize=8)
    return figure


def draw_figure_10(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    panel, y = figure.subplots(), np.arange(len(table))
    panel.barh(y - 0.2, table["ms"], 0.4, label="here (simulated volumes)")
    panel.barh(y + 0.2, table["published"], 0.4, color="0.6", label="published (GPU, 24 cores)")
    panel.set_yticks(y, table["stage"])
    panel.set(xscale="log", xlabel="ms per volume", ylim=(len(table) - 0.4, -0.6))
    panel.legend(fontsize=8, loc="lower right")
    return figure
