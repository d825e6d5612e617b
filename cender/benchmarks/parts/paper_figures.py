"""Figures 8 and 9 of Wu et al. 2022. Each row of their tables is one mark of a panel."""

from collections.abc import Iterable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import pdist, squareform

from cender.benchmarks import paper_plots
from cender.benchmarks.bench import Bench
from cender.benchmarks.paper_data import WORMS, find_nerve, load_worm
from cender.benchmarks.part import Part, Rows
from cender.benchmarks.parts.paper_tables import ACROSS, FDNC, WITHIN
from cender.benchmarks.recognition import (
    DEFAULT,
    PAPER,
    TRAINING_SIZES,
    choose_sizes,
    compute_top1,
    count_correct,
    describe_origin,
    make_trial,
    match_other_animal,
)
from cender.benchmarks.trials import Trial
from cender.config import load_config
from cender.core.types import UNKNOWN
from cender.store.model import ModelFolder

EMBEDDED_SHARE = 0.04  # the share of each split's volumes in panel B
MAX_TRAINING = TRAINING_SIZES[-1]


def _make_rows(panel: str, series: str, data: str, *values: Iterable[Any]) -> Rows:
    for mark in zip(*values, strict=True):
        yield {
            "panel": panel,
            "series": series,
            "data": data,
            **dict(zip("xyz", mark, strict=False)),
        }


def _embed(bench: Bench, trained: Trial) -> Rows:
    from sklearn.manifold import TSNE  # slow to import

    model, data = ModelFolder.open(trained.trained(bench)[0]), trained.data
    recognizer = model.recognizer(load_config({"preset": "paper"}).recognizer)
    distances = pdist(recognizer.references().vectors, "cosine")
    order = leaves_list(linkage(distances, "average"))
    pairs = np.triu_indices(len(order), 1)
    matrix = squareform(distances)[np.ix_(order, order)].astype(float).round(2)
    yield from _make_rows("A", "", data.origin, *pairs, matrix[pairs])

    splits = model.manifest["volumes"] | {"test": np.setdiff1d(data.times, model.seen_volumes)}
    volumes, rng = data.tables.volumes(), np.random.default_rng(trained.seed)
    drawn, vectors = [], []
    for split, times in splits.items():
        for t in rng.permutation(times)[: int(np.ceil(EMBEDDED_SHARE * len(times)))]:
            known = volumes[t].ids != UNKNOWN
            drawn += [(split, id) for id in volumes[t].ids[known]]
            vectors.append(recognizer.embed_volume(volumes[t])[0][known])
    tsne = TSNE(metric="cosine", max_iter=bench.size(1000, 250), random_state=trained.seed)
    for (split, id), (x, y) in zip(drawn, tsne.fit_transform(np.vstack(vectors)), strict=True):
        yield from _make_rows(
            "B", split, data.origin, [round(float(x), 1)], [round(float(y), 1)], [id]
        )


def figure_8(bench: Bench) -> Rows:
    c1, counts = load_worm(bench, "C1"), choose_sizes(bench, *TRAINING_SIZES)
    yield from _embed(bench, make_trial(bench, c1, MAX_TRAINING, bench.seeds[0]))
    for name, data, curve, course in [
        ("C1", c1, "C", "D"),
        ("NeRVE", find_nerve(bench), "E", "F"),
    ]:
        yield from _make_rows(curve, "published", "", WITHIN[name], WITHIN[name].values())
        if data is None:
            continue
        for method in (PAPER, DEFAULT):
            scored = {
                (n, seed): count_correct(
                    make_trial(bench, data, n, seed, method).outcome(bench).answers
                )
                for n, seed in product(counts, bench.seeds)
            }
            means = [
                np.mean([compute_top1(scored[n, seed]) for seed in bench.seeds]) for n in counts
            ]
            yield from _make_rows(curve, method, data.origin, counts, means)
            each = scored[MAX_TRAINING, bench.seeds[0]]
            yield from _make_rows(
                course, method, data.origin, each["t"], each["right"] / each["counted"]
            )


def figure_9(bench: Bench) -> Rows:
    sets = {name: load_worm(bench, name) for name in WORMS}
    sets |= {"NeRVE": nerve} if (nerve := find_nerve(bench)) else {}
    c1, counts = sets["C1"], choose_sizes(bench, *TRAINING_SIZES)
    for name, members in {"C2 and C3": ["C2", "C3"], "NeRVE": ["NeRVE"]}.items():
        yield from _make_rows("A", f"{name}, published", "", [MAX_TRAINING], [ACROSS[name]])
        for n in counts if members[0] in sets else ():
            trials = [make_trial(bench, c1, n, seed) for seed in bench.seeds]
            each = [
                pd.concat(match_other_animal(bench, it, sets[m]) for m in members) for it in trials
            ]
            score = np.mean([compute_top1(it) for it in each])
            yield from _make_rows("A", name, describe_origin(c1, sets[members[0]]), [n], [score])
    for taught, scored in product(("C1", "NeRVE"), sets):
        if taught in sets and taught != scored:
            counted = match_other_animal(
                bench, make_trial(bench, sets[taught], MAX_TRAINING, bench.seeds[0]), sets[scored]
            )
            shares, series = counted["right"] / counted["counted"], f"{taught} → {scored}"
            yield from _make_rows(
                "B", series, describe_origin(sets[taught], sets[scored]), counted["t"], shares
            )
    yield from _make_rows("B", "fDNC on C1 to C3, published", "", [0], [FDNC])


PARTS = [
    Part(figure_8, "marked", {}, draw=paper_plots.draw_figure_8),
    Part(figure_9, "marked", {}, draw=paper_plots.draw_figure_9),
]
