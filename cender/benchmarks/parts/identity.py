"""Accuracy of the trackers on points tables. Each figure is the mean over the seeds."""

from typing import Any

import pandas as pd

from cender.benchmarks.bench import Bench
from cender.benchmarks.datasets import (
    DataSet,
    find_test_start,
    load_nerve,
    simulate_detections,
)
from cender.benchmarks.part import THREE_SEEDS, Column, Part, Rows, count, number, percent
from cender.benchmarks.trials import Trial
from cender.core.types import UNKNOWN
from cender.evaluation.scores import score_answers

ALL, LABELLED_ONLY, SIMULATED = "real, all detections", "real, labelled only", "simulated"
PUBLISHED = {80: 0.841, 130: 0.865}  # Wu et al. 2022, Table 4
NETWORK_ALONE = {
    "tracker.assignment": "probability",
    "tracker.fill": False,
    "tracker.min_confidence": 0,
    "tracker.training.epochs": 10,
    "tracker.training.learning_rate": 0.003,
}
# Each adds to those before it. The first is the published method.
INGREDIENTS: dict[str, dict[str, Any]] = {
    "`preset=paper`": {"preset": "paper"},
    "straightening, smooth features": NETWORK_ALONE
    | {"tracker.training.copies": 0, "tracker.training.epochs": 100},
    "posture augmentation": NETWORK_ALONE | {"tracker.training.copies": 1200},
}
LATER_INGREDIENTS = {
    "identities for unlabelled neurons": "discover",
    "adaptation": "adapt",
    "shipped weights as the start": "training.pretrained",
    "time": "time",
    "outlier correction": "fill",
}
for step, name in enumerate(["shape model", *LATER_INGREDIENTS]):
    INGREDIENTS[name] = {f"tracker.{key}": False for key in list(LATER_INGREDIENTS.values())[step:]}


def _load_data(bench: Bench, name: str, seed: int) -> DataSet:
    if name == SIMULATED:
        return simulate_detections(bench, seed)
    data = load_nerve(bench)
    return data if name == ALL else data.select(data.points["id"] != UNKNOWN, name)


def _score_trials(
    bench: Bench, name: str, labelled: int, settings: dict[str, Any]
) -> dict[str, Any]:
    rows = []
    for seed in bench.seeds:
        data = _load_data(bench, name, seed)
        answers = (
            Trial(data, bench.size(labelled, min(labelled, 3)), seed, settings)
            .outcome(bench)
            .answers
        )
        rows.append(score_answers(answers))
        if data.real:
            late = answers["t"] >= find_test_start(bench, data)
            for part, chosen in {"first_700": ~late, "last_400": late}.items():
                rows[-1][part] = score_answers(answers[chosen])["accuracy"]
    frame = pd.DataFrame(rows)
    return {**frame.mean(), "lowest": frame["accuracy"].min(), "highest": frame["accuracy"].max()}


def headline(bench: Bench) -> Rows:
    for data in (ALL, LABELLED_ONLY, SIMULATED):
        for labelled in bench.size((30, 0), (0,)):
            yield {"data": data, "labelled": labelled, **_score_trials(bench, data, labelled, {})}


def curve(bench: Bench) -> Rows:
    for labelled in bench.size((0, 1, 3, 10, 30, 80, 130), (0,)):
        paper = _score_trials(bench, ALL, labelled, {"preset": "paper"})["accuracy"]
        others = {"paper": paper, "published": PUBLISHED.get(labelled)}
        yield {"labelled": labelled, **_score_trials(bench, ALL, labelled, {}), **others}


def ingredients(bench: Bench) -> Rows:
    for name, settings in list(INGREDIENTS.items())[bench.size(slice(None), slice(1, 2))]:
        yield {"with": name, "data": "real", **_score_trials(bench, ALL, 30, settings)}
    if not bench.quick:
        row = {"with": "all but time", "data": "simulated"}
        yield row | _score_trials(bench, SIMULATED, 30, {"tracker.time": False})


LABELLED, ACCURACY = count("Labelled volumes"), percent("Accuracy")
FAULTS = {
    "poor_volumes": percent("Poor volumes"),
    "calibration_error": number("Calibration error"),
}
HEADLINE = {
    "data": Column("Data"),
    "labelled": LABELLED,
    "accuracy": ACCURACY,
    "first_700": percent("First 700"),
    "last_400": percent("Last 400"),
}
CURVE = {
    "labelled": LABELLED,
    "accuracy": percent("Default"),
    "lowest": percent("Its worst seed"),
    "highest": percent("Its best"),
    "last_400": percent("Its last 400"),
    "paper": percent("`preset=paper`"),
    "published": percent("Published"),
}
ADDED = {"with": Column("With"), "data": Column("Data"), "accuracy": ACCURACY}
PARTS = [
    Part(headline, "marked", HEADLINE | FAULTS, THREE_SEEDS),
    Part(curve, "real", CURVE, THREE_SEEDS),
    Part(ingredients, "marked", ADDED | FAULTS, THREE_SEEDS),
]
