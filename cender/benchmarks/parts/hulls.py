"""The hull and inscribed circles of Skuhersky et al. 2022, on real outlines."""

from typing import Any

import numpy as np
import pandas as pd
import tifffile
from matplotlib.figure import Figure

from cender.benchmarks.bench import Bench
from cender.benchmarks.part import Column, Part, Rows, count
from cender.core.errors import CenderError
from cender.core.types import Array
from cender.geometry.curves import arc_lengths
from cender.geometry.hulls import Circles, inscribe_circles
from cender.naming.published.hull import find_hull

PIXEL_SIZE = 9.0  # µm, assumed for posture/: it makes the worm about 1 mm long


def _compare_with_tracker(hull: Array, circles: Circles, tracked: pd.DataFrame) -> dict[str, float]:
    """Errors in pixels."""
    line, widths = tracked[["x", "y"]].to_numpy() @ [1, 1j], tracked["width"].to_numpy()
    centres, outline = circles.centres / PIXEL_SIZE, hull @ [1, 1j] / PIXEL_SIZE
    distances = np.abs(line[:, None] - centres)
    ends = np.abs(line[[0, -1]] - centres[[[0, -1], [-1, 0]]])
    middle = slice(len(line) // 4, -len(line) // 4)
    to_outline = np.abs(line[middle, None] - outline).min(axis=1)
    return {
        "midline, mean distance": distances.min(axis=1).mean(),
        "midline, greatest distance": distances.min(axis=1).max(),
        "worse tip, distance": ends.max(axis=1).min(),
        "length, ours minus tracker's": arc_lengths(centres)[-1] - arc_lengths(line)[-1],
        "midbody width, ours minus tracker's": (2 * to_outline - widths[middle]).mean(),
    }


def _draw_overlays(
    frames: Array, shown: list[int], found: dict[int, Any], tracked: dict[int, Any]
) -> Figure:
    figure = Figure(figsize=(16, 12), layout="constrained")
    for panel, t in zip(figure.subplots(4, 6).flat, shown, strict=False):
        panel.imshow(frames[t], cmap="gray")
        panel.set(title=f"{t}" if t in found else f"{t}: refused", xticks=[], yticks=[])
        if t in tracked:
            panel.plot(tracked[t]["x"], tracked[t]["y"], "r.", markersize=2)
        if t in found:
            hull, centres = found[t][0] / PIXEL_SIZE, found[t][1].centres / PIXEL_SIZE
            panel.plot(*hull.T, "y", centres.real, centres.imag, "c", linewidth=1)
    return figure


def hulls(bench: Bench) -> Rows:
    """Hull and midline against the tracker's. Overlays: the 6 worst frames, then every 56th."""
    frames = tifffile.imread(bench.real_data("posture/frames.tif"))
    tracked = dict(iter(pd.read_csv(bench.real_data("posture/centrelines.csv")).groupby("t")))
    found = {}
    for t in (times := range(0, len(frames), bench.size(1, 100))):
        try:
            hull = find_hull(frames[t], PIXEL_SIZE)
            found[t] = hull, inscribe_circles(hull)
        except CenderError:
            continue
    errors = pd.DataFrame(
        {t: _compare_with_tracker(*found[t], tracked[t]) for t in found if t in tracked}
    ).T
    for name, chosen in [("tracked", {*times} & {*tracked}), ("untracked", {*times} - {*tracked})]:
        yield {"measure": f"{name} frames", "frames": len(chosen)}
        yield {"measure": "of them refused", "frames": len(chosen - set(found))}
    for measure, values in errors.items():
        quantiles = {"median": values.median(), "5%": values.quantile(0.05)}
        quantiles |= {"95%": values.quantile(0.95), "worst": max(values, key=abs)}
        yield {"measure": f"{measure} (pixels)", "frames": len(values), **quantiles}
    shown = [*errors["worse tip, distance"].nlargest(6).index, *times[::56]]
    _draw_overlays(frames, shown, found, tracked).savefig(bench.pictures / "hulls.png", dpi=100)


COLUMNS = {
    "measure": Column("Measure"),
    "frames": count("Frames"),
    "median": Column("Median", "{:.3g}"),
    "95%": Column("95th percentile", "{:.3g}"),
    "worst": Column("Worst", "{:.3g}"),
}
PARTS = [Part(hulls, "real", COLUMNS)]
