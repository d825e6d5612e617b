"""Tables 4, 5 and S2 and Figures 8 and 9 of Wu et al. 2022: the accuracy of recognition.

Published values are from that paper's text. Each row of a figure's table is one point of a panel.
"""

from collections.abc import Iterable
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import pdist, squareform

from cender.benchmarks import paper_plots, recognition
from cender.benchmarks.bench import Bench, UnavailableError
from cender.benchmarks.datasets import DataSet, describe_origin
from cender.benchmarks.paper_data import WORMS, find_nerve, load_fdnc_set, load_worm
from cender.benchmarks.part import Column, Part, Rows, count, number, percent
from cender.benchmarks.parts import names
from cender.benchmarks.recognition import DEFAULT, PAPER, count_correct, make_trials, mean_top1
from cender.benchmarks.trials import Trial
from cender.config import load_config
from cender.core.errors import CenderError, import_extra
from cender.core.types import UNKNOWN
from cender.store.model import ModelFolder
from cender.tracking.recognizer.module import Recognizer

# The published top-1 accuracies: in one animal by training volumes, across animals, and of fDNC.
WITHIN = {"C1": {30: 0.8825, 130: 0.9548}, "NeRVE": {80: 0.8410, 130: 0.8651}}
ACROSS = {"C2 and C3": 0.6670, "NeRVE": 0.5008}
FDNC = 0.4151
# The text says about 30%. These are from the authors' saved notebook.
NEUROPAL = {"Yu": ("test_neuropal_our", 0.2779), "Chaudhary": ("test_neuropal_Chaudhary", 0.4297)}
BY_TEMPLATE = f"{PAPER}, by template"
FEATURE_VOLUMES = 30
EMBEDDED_SHARE = 0.04  # the share of each split's volumes in panel B
TRAINING_SIZES = (10, 30, 80, 130)
MAX_TRAINING = TRAINING_SIZES[-1]


def _choose_sizes(bench: Bench, *volumes: int) -> tuple[int, ...]:
    """Quick mode trains the same model for every size, so it needs only the last."""
    return bench.pick(volumes, volumes[-1:])


def _score_within(bench: Bench, trials: list[Trial]) -> dict[str, Any]:
    results = [trial.run(bench) for trial in trials]
    return {
        "data": trials[0].data.origin,
        "top1": mean_top1(count_correct(result.answers) for result in results),
        "training_seconds": np.mean([result.training_seconds for result in results]) or None,
        "ms_per_volume": 1000 * np.mean([result.seconds_per_volume for result in results]),
    }


def _load_other_animals(bench: Bench) -> dict[str, list[DataSet]]:
    nerve, worms = find_nerve(bench), [load_worm(bench, name) for name in ("C2", "C3")]
    return {"C2 and C3": worms, "NeRVE": [nerve] if nerve else []}


def _score_across(bench: Bench, trials: list[Trial], animals: list[DataSet]) -> dict[str, Any]:
    top1 = recognition.score_across(bench, trials, animals)
    return {"data": describe_origin(trials[0].data, animals[-1]), "top1": top1}


def measure_table_4(bench: Bench) -> Rows:
    c1 = load_worm(bench, "C1")
    for name, data in {"C1": c1, "NeRVE": find_nerve(bench)}.items():
        for volumes, method in product(_choose_sizes(bench, *WITHIN[name]), (PAPER, DEFAULT)):
            row = {"scored": name, "method": method, "trained_on": f"{volumes} of its volumes"}
            if data:
                row |= _score_within(bench, make_trials(bench, data, volumes, method))
            yield row | {"published": WITHIN[name][volumes] if method == PAPER else None}
    trials = make_trials(bench, c1, MAX_TRAINING)
    for name, animals in _load_other_animals(bench).items():
        row = {"scored": name, "method": BY_TEMPLATE, "trained_on": "130 of C1"}
        row |= _score_across(bench, trials, animals) if animals else {}
        yield row | {"published": ACROSS[name]}
        if animals:
            unlabelled = [Trial(data, 0, seed) for data in animals for seed in bench.seeds]
            row = {"scored": name, "method": DEFAULT, "trained_on": "no labels"}
            yield row | _score_within(bench, unlabelled)
    yield {"scored": ", ".join(WORMS), "method": "fDNC", "published": FDNC}


def measure_table_5(bench: Bench) -> Rows:
    for name, (folder, published) in NEUROPAL.items():
        row: dict[str, Any] = {"heads": name, "method": BY_TEMPLATE}
        if heads := load_fdnc_set(bench, folder, name):
            c1 = load_worm(bench, "C1")
            models = [trial.train(bench)[0] for trial in make_trials(bench, c1, MAX_TRAINING)]
            pairs = product(models, heads.times.tolist())
            each = [mean_top1([recognition.match_to_template(m, heads, t)]) for m, t in pairs]
            row["data"] = describe_origin(c1, heads)
            row |= {"top1": np.mean(each), "spread": np.std(each)}
        yield row | {"published": published}
    labels = {
        names.TEMPLATE_OF_TEN: BY_TEMPLATE,
        names.POSITIONS: "`name`, positions alone",
        names.DEFAULT: "`name`, with colours",
    }
    with suppress(UnavailableError):  # the caption names the missing file
        for method, label in labels.items():
            top1 = names.run_method(bench, method).groupby("animal")["top1"].mean()
            row = {"heads": "WormID", "method": label, "data": "real"}
            yield row | {"top1": top1.mean(), "spread": top1.std()}


def measure_table_s2(bench: Bench) -> Rows:
    c1, others = load_worm(bench, "C1"), _load_other_animals(bench)
    combinations = list(product(("centres", "regions"), ("regions", "centres")))
    for knn, density in bench.pick(combinations, combinations[-1:]):
        is_preset = (knn, density) == combinations[0]  # and so shares Table 4's model
        changes = {} if is_preset else {"knn_from": knn, "density_from": density}
        trials = make_trials(bench, c1, FEATURE_VOLUMES, PAPER, **changes)
        row, top1 = {"knn": knn, "density": density}, _score_within(bench, trials)["top1"]
        yield row | {"scored": "C1", "data": c1.origin, "top1": top1}
        for name, animals in others.items():
            if animals:
                yield row | {"scored": name} | _score_across(bench, trials, animals)


DATA, PUBLISHED = Column("Data"), percent("Published", 2)
TABLE_4 = {
    "scored": Column("Scored on"),
    "method": Column("Method"),
    "trained_on": Column("Trained on"),
    "data": DATA,
    "top1": percent("Top-1"),
    "published": PUBLISHED,
    "training_seconds": number("Training", 0, "s"),
    "ms_per_volume": count("ms per volume"),
}
TABLE_5 = {
    "heads": Column("Heads"),
    "method": Column("Method"),
    "data": DATA,
    "top1": percent("Top-1"),
    "spread": percent("Standard deviation"),
    "published": PUBLISHED,
}
TABLE_S2 = {
    "knn": Column("Neighbours from"),
    "density": Column("Density from"),
    "scored": Column("Scored on"),
    "data": DATA,
    "top1": percent("Top-1"),
}


def _make_rows(panel: str, series: str, data: str, *coordinates: Iterable[Any]) -> Rows:
    labels = {"panel": panel, "series": series, "data": data}
    for point in zip(*coordinates, strict=True):
        yield labels | dict(zip("xyz", point, strict=False))


def _make_volume_rows(panel: str, series: str, data: str, counts: pd.DataFrame) -> Rows:
    return _make_rows(panel, series, data, counts["t"], counts["right"] / counts["counted"])


def _embed(bench: Bench, trial: Trial) -> Rows:
    """Yield panels A and B of Figure 8: distances between class vectors, and a t-SNE map."""
    try:  # before anything is trained
        manifold = import_extra("sklearn.manifold", "benchmark", "its t-SNE panel")
    except CenderError as error:
        raise UnavailableError(str(error).removesuffix(".")) from None

    model, data = ModelFolder.open(trial.train(bench)[0]), trial.data
    recognizer = Recognizer.load(load_config({"preset": "paper"}).tracker, model)
    distances = pdist(recognizer.references().vectors, "cosine")
    order = leaves_list(linkage(distances, "average"))
    pairs = np.triu_indices(len(order), 1)
    matrix = squareform(distances)[np.ix_(order, order)].astype(float).round(2)
    yield from _make_rows("A", "", data.origin, *pairs, matrix[pairs])

    splits = model.manifest["volumes"] | {"test": np.setdiff1d(data.times, model.seen_volumes)}
    volumes, rng = data.tables.volumes(), np.random.default_rng(trial.seed)
    points, vectors = [], []
    for split, times in splits.items():
        for t in rng.permutation(times)[: int(np.ceil(EMBEDDED_SHARE * len(times)))]:
            known = volumes[t].ids != UNKNOWN
            points += [(split, id) for id in volumes[t].ids[known]]
            vectors.append(recognizer.embed_volume(volumes[t])[0][known])
    tsne = manifold.TSNE(metric="cosine", max_iter=bench.pick(1000, 250), random_state=trial.seed)
    embedded = tsne.fit_transform(np.vstack(vectors)).tolist()
    for (split, id), (x, y) in zip(points, embedded, strict=True):
        yield from _make_rows("B", split, data.origin, [round(x, 1)], [round(y, 1)], [id])


def measure_figure_8(bench: Bench) -> Rows:
    c1, sizes = load_worm(bench, "C1"), _choose_sizes(bench, *TRAINING_SIZES)
    yield from _embed(bench, make_trials(bench, c1, MAX_TRAINING)[0])
    for name, data, panels in ("C1", c1, "CD"), ("NeRVE", find_nerve(bench), "EF"):
        yield from _make_rows(panels[0], "published", "", WITHIN[name], WITHIN[name].values())
        if data is None:
            continue
        for method in (PAPER, DEFAULT):
            trials = [make_trials(bench, data, size, method) for size in sizes]
            means = [_score_within(bench, of_size)["top1"] for of_size in trials]
            yield from _make_rows(panels[0], method, data.origin, sizes, means)
            counts = count_correct(trials[-1][0].run(bench).answers)
            yield from _make_volume_rows(panels[1], method, data.origin, counts)


def measure_figure_9(bench: Bench) -> Rows:
    sets = {name: load_worm(bench, name) for name in WORMS}
    sets |= {"NeRVE": nerve} if (nerve := find_nerve(bench)) else {}
    for name, members in {"C2 and C3": ["C2", "C3"], "NeRVE": ["NeRVE"]}.items():
        yield from _make_rows("A", f"{name}, published", "", [MAX_TRAINING], [ACROSS[name]])
        animals = [sets[member] for member in members if member in sets]
        for size in _choose_sizes(bench, *TRAINING_SIZES) if animals else ():
            top1 = recognition.score_across(bench, make_trials(bench, sets["C1"], size), animals)
            origin = describe_origin(sets["C1"], animals[0])
            yield from _make_rows("A", name, origin, [size], [top1])
    for trained, scored in product(("C1", "NeRVE"), sets):
        if trained in sets and trained != scored:
            trial = make_trials(bench, sets[trained], MAX_TRAINING)[0]
            counts = recognition.match_across(bench, trial, sets[scored])
            origin = describe_origin(sets[trained], sets[scored])
            yield from _make_volume_rows("B", f"{trained} → {scored}", origin, counts)
    yield from _make_rows("B", "fDNC on C1 to C3, published", "", [0], [FDNC])


PARTS = [
    Part(measure_table_4, "mixed", TABLE_4),
    Part(measure_table_5, "mixed", TABLE_5),
    Part(measure_table_s2, "mixed", TABLE_S2),
    Part(measure_figure_8, "mixed", {}, draw=paper_plots.draw_figure_8),
    Part(measure_figure_9, "mixed", {}, draw=paper_plots.draw_figure_9),
]
