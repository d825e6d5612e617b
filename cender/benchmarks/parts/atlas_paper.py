"""The experiments of Skuhersky et al. 2022 (docs/atlas-paper.md)."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import yaml
from matplotlib.figure import Figure
from numpy.random import Generator
from omegaconf import OmegaConf

from cender.benchmarks.bench import Bench
from cender.benchmarks.part import Part, Rows
from cender.core.paths import CONF
from cender.core.types import Array
from cender.naming.published.generalized_mean import gaussian_basis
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
# Each line's method, and what it changes.
METHODS: dict[str, tuple[str, dict[str, Any]]] = {
    "generalized mean": ("generalized_mean", {}),
    "rigid CPD": ("rigid_cpd", {}),
    "deformable CPD": ("deformable_cpd", {}),
    "rigid CPD, textbook start": ("rigid_cpd", {"rigid_cpd": TEXTBOOK}),
}
# Each line's style and marker size. Later ones are smaller, so that equal values all show.
LINE_STYLES = (("C0o-", 9), ("C1s-", 5), ("C2^-", 3.5), ("C7x:", 4))


class Problem(NamedTuple):
    atlas: Array
    positions: Array
    rows: Array  # the right answer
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
    return Problem(
        atlas, atlas + gaussian_basis(atlas, centres, radius) @ pushes, np.arange(len(atlas))
    )


def _add_colours(atlas: Array, count: int, rng: Generator) -> Problem:
    worm = rng.normal(_deform(atlas, WORM_RADIUS, rng).positions, WORM_SCATTER)
    middle = (atlas[:, 0] >= MIDBODY[0]) & (atlas[:, 0] <= MIDBODY[1])
    colours = np.eye(count)[rng.permutation(middle.sum()) % count]
    return Problem(atlas[middle], worm[middle], np.arange(middle.sum()), colours)


class Experiment(NamedTuple):
    axis: str
    levels: tuple[int, ...]
    case: Callable[[Array, Any, Generator], Problem]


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
        case = experiment.case(atlas, level, rng)
        order, shift = rng.permutation(len(case.rows)), rng.uniform(-MAX_SHIFT, MAX_SHIFT, 3)
        yield case._replace(positions=case.positions[order] + shift, rows=case.rows[order])


def _score_method(case: Problem, method: str, settings: PublishedSettings) -> float:
    colours = None if case.colours is None else case.colours[case.rows]
    found = match(method, case.atlas, case.positions, case.colours, colours, settings)
    return (found.rows == case.rows).mean()


def _plot(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(11, 3), layout="constrained")
    panels = figure.subplots(1, len(EXPERIMENTS), sharey=True)
    for panel, (name, experiment) in zip(panels, EXPERIMENTS.items(), strict=True):
        rows = table[table["experiment"] == name]
        for line, (style, size) in zip(METHODS, LINE_STYLES, strict=True):
            means, errors = 100 * rows[line], 100 * rows[f"{line} ±"]
            panel.plot(rows["level"], means, style, label=line, markersize=size, linewidth=1.3)
            panel.fill_between(
                rows["level"], means - errors, means + errors, color=style[:2], alpha=0.15, lw=0
            )
        panel.set(title=name, xlabel=experiment.axis, ylim=(0, 104))
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("named correctly (%)")
    figure.legend(handles=panels[0].lines, loc="outside lower center", ncols=4, frameon=False)
    return figure


def experiments(bench: Bench) -> Rows:
    """Mean accuracy over 40 runs, and its standard error. Every method gets the same clouds."""
    atlas = pd.read_csv(
        bench.real_data("atlas/skuhersky-2022.csv"), header=None, index_col=0
    ).to_numpy()
    for name, experiment in EXPERIMENTS.items():
        for level in experiment.levels[: bench.size(None, 1)]:
            cases = list(_make_problems(atlas, experiment, level, range(bench.size(RUNS, 1))))
            row: dict[str, Any] = {"experiment": name, "level": level}
            for line, (method, changes) in METHODS.items():
                settings = _load_settings(changes)
                scores = pd.Series([_score_method(case, method, settings) for case in cases])
                row |= {line: scores.mean(), f"{line} ±": scores.sem()}
            yield row


PARTS = [Part(experiments, "simulated", {}, draw=_plot)]
