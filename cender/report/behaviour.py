"""The ethogram and the tuned neurons, as pictures and as data for the report's scripts."""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_hex
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from cender.core.types import Array
from cender.report.markup import make_printable
from cender.report.packing import pack
from cender.report.payload import COLOUR_PERCENTILES, sort_by_similarity

# These can be told apart with the common kinds of colour blindness.
STATE_COLOURS = {"forward": "#009e73", "reverse": "#d55e00", "turn": "#0072b2", "pause": "#f0e442"}
RISES, FALLS, UNTUNED = "#d62c2f", "#0b6bcb", "#c3cad2"
UNITS = {"velocity": "µm/s", "curvature": "radians", "head_bend": "radians"}
MAX_ROWS, MAX_HEADS, MAX_LABELS, MAX_COLUMNS = 6, 9, 6, 2000  # in a picture


@dataclass(frozen=True)
class Tuning:
    measures: pd.DataFrame  # a row for each volume
    correlations: pd.DataFrame

    def rank_behaviours(self) -> list[str]:
        """Return the tested behaviours, those with most tuned neurons first."""
        counts = self.correlations.groupby("behaviour", sort=False)["significant"].sum()
        return list(counts.sort_values(ascending=False, kind="stable").index)


def _code_words(column: pd.Series) -> tuple[Array, dict[str, str]]:
    """Return each row's index among the words, NaN for none, and each word's colour."""
    words, spare = set(column.dropna()), cycle(map(to_hex, colormaps["Set2"](range(8))))
    colours = {word: colour for word, colour in STATE_COLOURS.items() if word in words}
    colours |= {word: next(spare) for word in sorted(words - colours.keys())}
    return column.map({word: i for i, word in enumerate(colours)}).to_numpy(float), colours


def _order_measures(measures: pd.DataFrame) -> list[str]:
    """Return the numbers and then the words, so that the ethogram lies next to the heat map."""
    return sorted(measures, key=lambda name: not pd.api.types.is_numeric_dtype(measures[name]))


def pack_tuning(tuning: Tuning, places: pd.DataFrame) -> dict[str, Any]:
    """Collect the page's data. `places` has each id's x and y in the head."""
    measures = {}
    for index, name in enumerate(_order_measures(tuning.measures)):
        values, colours = tuning.measures[name], dict[str, str]()
        if not pd.api.types.is_numeric_dtype(values):
            values, colours = _code_words(values)
        words = [{"name": make_printable(w), "colour": colour} for w, colour in colours.items()]
        packed = pack(values, "float32")
        measures[index] = {"name": make_printable(name), "words": words, "values": packed}
    by_behaviour = tuning.correlations.dropna(subset="p").groupby("behaviour")
    tests = [
        {
            "name": make_printable(name),
            "neurons": {
                str(n.id): [n.tested_r, n.q, bool(n.significant)] for n in rows.itertuples()
            },
        }
        for name in tuning.rank_behaviours()
        if name in by_behaviour.groups
        for rows in [by_behaviour.get_group(name)]
    ]
    located = {str(id): [x, y] for id, x, y in places[["id", "x", "y"]].round(2).itertuples(False)}
    colours = {"rises": RISES, "falls": FALLS, "untuned": UNTUNED}
    return {"measures": measures, "tests": tests, "places": located, "colours": colours}


def _find_edges(times: Array) -> Array:
    step = np.median(np.diff(times))
    return np.append(times, times[-1] + step) - step / 2


def _draw_measure(axes: Axes, column: pd.Series, times: Array, unit: str | None = None) -> None:
    label = f"{column.name}\n({unit})" if unit else str(column.name)
    axes.set_ylabel(label, rotation=0, ha="right", va="center", parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    if pd.api.types.is_numeric_dtype(column):
        axes.plot(times, column, color="#1c2733", linewidth=0.7)
        if column.min() < 0 < column.max():
            axes.axhline(0, color=UNTUNED, linewidth=0.7, zorder=0)
        return
    codes, colours = _code_words(column)
    shades = ListedColormap([*colours.values()] or ["white"])
    limits = {"vmin": -0.5, "vmax": shades.N - 0.5}
    axes.pcolormesh(_find_edges(times), [0, 1], codes[None], cmap=shades, **limits)  # type: ignore[arg-type]
    axes.set_yticks([])
    keys = [Patch(color=colour, label=word.replace("$", r"\$")) for word, colour in colours.items()]
    axes.legend(handles=keys, loc="lower right", bbox_to_anchor=(1, 0.9), ncols=6, frameon=False)


def _to_png(figure: Figure) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=110)
    return buffer.getvalue()


def draw_ethogram(table: pd.DataFrame) -> bytes:
    """Return a PNG of the table that `cender behaviour` writes."""
    names = [name for name in ("state", *UNITS) if name in table]
    figure = Figure((12, 1.4 * len(names)), layout="constrained")
    rows = figure.subplots(len(names), sharex=True, height_ratios=[0.5] + [1] * (len(names) - 1))
    for axes, name in zip(rows, names, strict=True):
        column = table[name].astype(object if name == "state" else float)
        _draw_measure(axes, column, table["seconds"].to_numpy(), UNITS.get(name))
    rows[-1].set_xlabel("seconds")
    return _to_png(figure)


def _draw_heat_map(axes: Axes, traces: pd.DataFrame, times: Array) -> None:
    values = traces.to_numpy(float)
    rows = pd.DataFrame(values[:, sort_by_similarity(values)])
    step = -(-len(rows) // MAX_COLUMNS)
    binned, edges = rows.groupby(rows.index // step).mean().to_numpy().T, _find_edges(times)
    low, high = np.nanpercentile(values, COLOUR_PERCENTILES)
    edges = np.append(edges[:-1:step], edges[-1])
    mesh = axes.pcolormesh(edges, np.arange(len(binned) + 1), binned, vmin=low, vmax=high)
    axes.set(ylabel=f"{len(binned)} neurons, by similarity", yticks=[], ylim=(len(binned), 0))
    axes.figure.colorbar(mesh, cax=axes.inset_axes((1.01, 0, 0.015, 1)), label="activity")


def _draw_head(axes: Axes, name: str, neurons: pd.DataFrame, names: Mapping[int, str]) -> None:
    tuned = neurons[neurons["significant"]].sort_values("q")
    axes.scatter(neurons["x"], neurons["y"], 10, UNTUNED)
    colours = np.where(tuned["tested_r"] > 0, RISES, FALLS)
    axes.scatter(tuned["x"], tuned["y"], 90 * tuned["tested_r"].abs(), colours, edgecolors="white")
    for id, x, y in tuned[["id", "x", "y"]][:MAX_LABELS].itertuples(False):
        label = names.get(id, str(id))
        axes.annotate(label, (x, y), (3, 3), textcoords="offset points", size=7, parse_math=False)
    axes.set_title(f"{name}: {len(tuned)} tuned", size=9, parse_math=False)
    axes.set(aspect=1)
    axes.invert_yaxis()


def draw_tuning(
    tuning: Tuning,
    traces: pd.DataFrame,
    seconds: Array | None,
    places: pd.DataFrame | None,
    names: Mapping[int, str],
) -> bytes:
    """Return a PNG of the behaviour above the heat map, and of any `places` of tuned neurons."""
    shown, times = _order_measures(tuning.measures)[-MAX_ROWS:], np.arange(len(traces))
    heads = [] if places is None else tuning.rank_behaviours()[:MAX_HEADS]
    heights, head_rows = [0.7] * len(shown) + [4], -(-len(heads) // 3)
    figure = Figure((12, sum(heights) + 1 + 1.9 * head_rows), layout="constrained")
    grid = figure.add_gridspec(2, height_ratios=[sum(heights) + 1, 1.9 * head_rows + 0.01])
    top, bottom = map(figure.add_subfigure, (grid[0], grid[1]))
    *rows, heat_map = top.subplots(len(heights), sharex=True, height_ratios=heights)
    for axes, name in zip(rows, shown, strict=True):
        _draw_measure(axes, tuning.measures[name], times if seconds is None else seconds)
    _draw_heat_map(heat_map, traces, times if seconds is None else seconds)
    heat_map.set_xlabel("volume" if seconds is None else "seconds")
    if places is not None:
        neurons = tuning.correlations.merge(places[["id", "x", "y"]], on="id")
        panels = bottom.subplots(head_rows, 3, squeeze=False).ravel()
        for axes in panels:
            axes.set_axis_off()
        for axes, name in zip(panels, heads, strict=False):
            _draw_head(axes, name, neurons[neurons["behaviour"] == name], names)
        bottom.supxlabel("Red neurons rise with the behaviour, and blue ones fall.", size=9)
    return _to_png(figure)
