"""Tables 4, 5 and S2 of Wu et al. 2022. Published values are from that paper's text."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from cender.benchmarks.bench import Bench, UnavailableError
from cender.benchmarks.datasets import DataSet
from cender.benchmarks.paper_data import WORMS, find_nerve, load_fdnc_set, load_worm
from cender.benchmarks.part import Column, Part, Rows, count, number, percent
from cender.benchmarks.parts import names
from cender.benchmarks.recognition import (
    DEFAULT,
    PAPER,
    choose_sizes,
    compute_top1,
    count_correct,
    describe_origin,
    make_trial,
    match_other_animal,
    match_to_template,
)
from cender.benchmarks.trials import Trial

WITHIN = {"C1": {30: 0.8825, 130: 0.9548}, "NeRVE": {80: 0.8410, 130: 0.8651}}
ACROSS = {"C2 and C3": 0.6670, "NeRVE": 0.5008}
FDNC = 0.4151
# The text says about 30%. These are from the authors' saved notebook.
NEUROPAL = {"Yu": ("test_neuropal_our", 0.2779), "Chaudhary": ("test_neuropal_Chaudhary", 0.4297)}
FEATURE_VOLUMES = 30


def _score_within(bench: Bench, trials: list[Trial]) -> dict[str, Any]:
    outcomes = [it.outcome(bench) for it in trials]
    return {
        "data": trials[0].data.origin,
        "top1": np.mean([compute_top1(count_correct(it.answers)) for it in outcomes]),
        "training_seconds": np.mean([it.training_seconds for it in outcomes]) or None,
        "ms_per_volume": 1000 * np.mean([it.seconds_per_volume for it in outcomes]),
    }


def _load_other_animals(bench: Bench) -> dict[str, list[DataSet]]:
    nerve = find_nerve(bench)
    return {
        "C2 and C3": [load_worm(bench, "C2"), load_worm(bench, "C3")],
        "NeRVE": [nerve] if nerve else [],
    }


def score_across(bench: Bench, trials: list[Trial], animals: list[DataSet]) -> float:
    counts = [pd.concat(match_other_animal(bench, it, data) for data in animals) for it in trials]
    return float(np.mean([compute_top1(it) for it in counts]))


def table_4(bench: Bench) -> Rows:
    c1 = load_worm(bench, "C1")
    for name, data in {"C1": c1, "NeRVE": find_nerve(bench)}.items():
        for volumes, method in product(choose_sizes(bench, *WITHIN[name]), (PAPER, DEFAULT)):
            row = {"scored": name, "method": method, "trained_on": f"{volumes} of its volumes"}
            if data:
                row |= _score_within(
                    bench, [make_trial(bench, data, volumes, s, method) for s in bench.seeds]
                )
            yield row | {"published": WITHIN[name][volumes] if method == PAPER else None}
    trials = [make_trial(bench, c1, 130, seed) for seed in bench.seeds]
    for name, animals in _load_other_animals(bench).items():
        row = {"scored": name, "method": f"{PAPER}, by template", "trained_on": "130 of C1"}
        measured = animals and {
            "data": describe_origin(c1, *animals),
            "top1": score_across(bench, trials, animals),
        }
        yield row | (measured or {}) | {"published": ACROSS[name]}
        if animals:
            free = [Trial(data, 0, seed) for data in animals for seed in bench.seeds]
            yield {"scored": name, "method": DEFAULT, "trained_on": "no labels"} | _score_within(
                bench, free
            )
    yield {"scored": ", ".join(WORMS), "method": "fDNC", "published": FDNC}


def table_5(bench: Bench) -> Rows:
    for name, (folder, published) in NEUROPAL.items():
        row: dict[str, Any] = {"heads": name, "method": f"{PAPER}, by template"}
        if heads := load_fdnc_set(bench, folder, name):
            c1 = load_worm(bench, "C1")
            models = [make_trial(bench, c1, 130, seed).trained(bench)[0] for seed in bench.seeds]
            each = [
                compute_top1(match_to_template(m, heads, int(t)))
                for m in models
                for t in heads.times
            ]
            row |= {
                "data": describe_origin(c1, heads),
                "top1": np.mean(each),
                "spread": np.std(each),
            }
        yield row | {"published": published}
    ways = {
        names.TEMPLATE_OF_TEN: f"{PAPER}, by template",
        names.POSITIONS: "`name`, positions alone",
    }
    try:
        for way, method in (ways | {names.DEFAULT: "`name`, with colours"}).items():
            each = names.run_method(bench, way).groupby("animal")["top1"].mean()
            row = {"heads": "WormID", "method": method, "data": "real"}
            yield row | {"top1": each.mean(), "spread": each.std()}
    except UnavailableError:
        return  # the caption names the file


def table_s2(bench: Bench) -> Rows:
    c1, others = load_worm(bench, "C1"), _load_other_animals(bench)
    combinations = list(product(("centres", "regions"), ("regions", "centres")))
    for knn, density in bench.size(combinations, combinations[-1:]):
        is_preset = (knn, density) == combinations[0]  # and so shares Table 4's model
        changes = {} if is_preset else {"knn_from": knn, "density_from": density}
        trials = [
            make_trial(bench, c1, FEATURE_VOLUMES, seed, PAPER, **changes) for seed in bench.seeds
        ]
        row = {"knn": knn, "density": density}
        yield row | {
            "scored": "C1",
            "data": c1.origin,
            "top1": _score_within(bench, trials)["top1"],
        }
        for name, animals in others.items():
            if animals:
                score = score_across(bench, trials, animals)
                yield row | {"scored": name, "data": describe_origin(c1, *animals), "top1": score}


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
PARTS = [
    Part(table_4, "marked", TABLE_4),
    Part(table_5, "marked", TABLE_5),
    Part(table_s2, "marked", TABLE_S2),
]
