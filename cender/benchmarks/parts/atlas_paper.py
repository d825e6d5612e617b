"""The experiments of Skuhersky et al. 2022 (docs/atlas-paper.md)."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import tifffile
import yaml
from matplotlib.figure import Figure
from numpy.random import Generator
from omegaconf import OmegaConf

from cender.benchmarks.bench import Bench
from cender.benchmarks.part import Column, Part, Rows, count
from cender.core.errors import CenderError
from cender.core.paths import CONF
from cender.core.types import Array
from cender.geometry.curves import arc_lengths
from cender.geometry.hulls import Circles, inscribe_circles
from cender.naming.published.generalized_mean import gaussian_basis
from cender.naming.published.hull import find_hull
from cender.naming.published.matching import match
from cender.naming.published.settings import PublishedSettings

RUNS = 40
MAX_SHIFT, HEAD_END, MIDBODY = 5.0, 200.0, (200.0, 700.0)  # µm
NOISE_CENTRES, NOISE_AMPLITUDE = 100, 6.1
# The paper's real worms are not public. These stand in for how one differs from the atlas, in µm.
WORM_RADIUS, WORM_SCATTER = 30.0, (8.0, 2.0, 2.0)
# For straightened worms, which start almost in place. Chosen on other seeds than those scored.
STRAIGHTENED: dict[str, Any] = {
    "rolls": 0,
    "generalized_mean": {
        "softening": [3, 1.5, 0.5],
        "centres": 100,
        "width": 22,
        "stiffness": 0.08,
    },
    "deformable_cpd": {"reach": 8, "clutter": 0.1, "width": 30, "amplitude": 4},
}
# As CPD is usually run: the unnamed points move, from a mixture as wide as the body.
TEXTBOOK = {"moving": "points", "reach": 200, "clutter": 1e-6, "most_scale": 100}
# For each line of the figure: its method, and the settings that it changes.
METHODS: dict[str, tuple[str, dict[str, Any]]] = {
    "generalized mean": ("generalized_mean", {}),
    "rigid CPD": ("rigid_cpd", {}),
    "deformable CPD": ("deformable_cpd", {}),
    "rigid CPD, textbook start": ("rigid_cpd", {"rigid_cpd": TEXTBOOK}),
}
# Each line's style and marker size. Later ones are smaller, so that equal values all show.
LINE_STYLES = (("C0o-", 9), ("C1s-", 5), ("C2^-", 3.5), ("C7x:", 4))
PIXEL_SIZE = 9.0  # µm, assumed for posture/: it makes the worm about 1 mm long


class Problem(NamedTuple):
    atlas: Array
    positions: Array
    rows: Array  # each position's true row of the atlas
    colours: Array | None = None  # of the atlas


def _crop(atlas: Array, end: float, rng: Generator) -> Problem:
    atlas = atlas[atlas[:, 0] <= end]
    rows = np.flatnonzero(atlas[:, 0] <= HEAD_END)
    return Problem(atlas, atlas[rows], rows)


def _drop_neurons(atlas: Array, kept: int, rng: Generator) -> Problem:
    rows = rng.choice(len(atlas), kept, replace=False)
    return Problem(atlas, atlas[rows], rows)


def _deform(atlas: Array, radius: float, rng: Generator) -> Problem:
    centres = rng.uniform(atlas.min(axis=0), atlas.max(axis=0), (NOISE_CENTRES, 3))
    pushes = rng.normal(size=centres.shape)
    pushes *= NOISE_AMPLITUDE / np.linalg.norm(pushes, axis=1, keepdims=True)
    moved = atlas + gaussian_basis(atlas, centres, radius) @ pushes
    return Problem(atlas, moved, np.arange(len(atlas)))


def _add_colours(atlas: Array, count: int, rng: Generator) -> Problem:
    worm = rng.normal(_deform(atlas, WORM_RADIUS, rng).positions, WORM_SCATTER)
    middle = (atlas[:, 0] >= MIDBODY[0]) & (atlas[:, 0] <= MIDBODY[1])
    colours = np.eye(count)[rng.permutation(middle.sum()) % count]
    return Problem(atlas[middle], worm[middle], np.arange(middle.sum()), colours)


class Experiment(NamedTuple):
    axis: str
    levels: tuple[int, ...]
    make_problem: Callable[[Array, Any, Generator], Problem]


EXPERIMENTS = {
    "Cropping": Experiment("atlas ends at (µm)", (200, 300, 400, 600, 800), _crop),
    "Dropout": Experiment("neurons left, of 300", (10, 20, 40, 80, 160, 300), _drop_neurons),
    "Biological noise": Experiment("influence radius σ (µm)", (5, 10, 15, 20, 30, 45, 60), _deform),
    "Colours, midbody": Experiment("number of colours", (1, 2, 3, 5, 8, 12, 20), _add_colours),
}


def _load_settings(changes: dict[str, Any]) -> PublishedSettings:
    defaults = yaml.safe_load((CONF / "naming_published.yaml").read_text("utf-8"))
    merged = OmegaConf.merge(defaults, STRAIGHTENED, changes)
    return PublishedSettings.model_validate(OmegaConf.to_container(merged))


def _make_problems(
    atlas: Array, experiment: Experiment, level: int, seeds: range
) -> Iterator[Problem]:
    for seed in seeds:
        rng = np.random.default_rng([seed, level])
        problem = experiment.make_problem(atlas, level, rng)
        order, shift = rng.permutation(len(problem.rows)), rng.uniform(-MAX_SHIFT, MAX_SHIFT, 3)
        yield problem._replace(positions=problem.positions[order] + shift, rows=problem.rows[order])


def _score_method(problem: Problem, method: str, settings: PublishedSettings) -> float:
    colours = None if problem.colours is None else problem.colours[problem.rows]
    found = match(method, problem.atlas, problem.positions, problem.colours, colours, settings)
    return (found.rows == problem.rows).mean()


def _plot(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(11, 3), layout="constrained")
    panels = figure.subplots(1, len(EXPERIMENTS), sharey=True)
    for panel, (name, experiment) in zip(panels, EXPERIMENTS.items(), strict=True):
        rows = table[table["experiment"] == name]
        for line, (style, size) in zip(METHODS, LINE_STYLES, strict=True):
            means, errors = 100 * rows[line], 100 * rows[f"{line} ±"]
            panel.plot(rows["level"], means, style, label=line, markersize=size, linewidth=1.3)
            band = means - errors, means + errors
            panel.fill_between(rows["level"], *band, color=style[:2], alpha=0.15, lw=0)
        panel.set(title=name, xlabel=experiment.axis, ylim=(0, 104))
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("named correctly (%)")
    figure.legend(handles=panels[0].lines, loc="outside lower center", ncols=4, frameon=False)
    return figure


def measure_experiments(bench: Bench) -> Rows:
    """Yield the mean accuracy of 40 runs, and its standard error. The methods share the runs."""
    file = bench.require("atlas/skuhersky-2022.csv")
    atlas = pd.read_csv(file, header=None, index_col=0).to_numpy()
    for name, experiment in EXPERIMENTS.items():
        for level in experiment.levels[: bench.pick(None, 1)]:
            problems = list(_make_problems(atlas, experiment, level, range(bench.pick(RUNS, 1))))
            row: dict[str, Any] = {"experiment": name, "level": level}
            for line, (method, changes) in METHODS.items():
                settings = _load_settings(changes)
                scores = pd.Series([_score_method(p, method, settings) for p in problems])
                row |= {line: scores.mean(), f"{line} ±": scores.sem()}
            yield row


def _compare_with_tracker(hull: Array, circles: Circles, tracked: pd.DataFrame) -> dict[str, float]:
    """Return the errors, in pixels, against the centreline from the data set's own tracker."""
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


def measure_hulls(bench: Bench) -> Rows:
    """Score hulls and midlines on real frames. Draw the 6 worst frames, then every 56th."""
    frames = tifffile.imread(bench.require("posture/frames.tif"))
    tracked = dict(iter(pd.read_csv(bench.require("posture/centrelines.csv")).groupby("t")))
    found = {}
    for t in (times := range(0, len(frames), bench.pick(1, 100))):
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


HULLS = {
    "measure": Column("Measure"),
    "frames": count("Frames"),
    "median": Column("Median", "{:.3g}"),
    "95%": Column("95th percentile", "{:.3g}"),
    "worst": Column("Worst", "{:.3g}"),
}
PARTS = [Part(measure_experiments, "simulated", {}, draw=_plot), Part(measure_hulls, "real", HULLS)]
