"""The trackers of points tables side by side, none of them given labels."""

from itertools import product
from typing import Any

import pandas as pd

from cender.benchmarks.bench import Bench
from cender.benchmarks.datasets import (
    QUICK_VOLUMES,
    DataSet,
    find_test_start,
    load_nerve,
    simulate_detections,
)
from cender.benchmarks.part import THREE_SEEDS, Column, Part, Rows, average, number, percent
from cender.benchmarks.trials import Trial, score_nearby
from cender.core.targets import TARGET
from cender.core.types import UNKNOWN
from cender.evaluation.scores import score_answers
from cender.io.tables import NeuronTables
from cender.tracking.consensus import CONFIDENT

TRACKERS: dict[str, dict[str, Any]] = {
    "`cender`": {},
    "`cpd`": {"tracker": "cpd"},
    "`nerve`, 30 references": {"tracker": "nerve", "tracker.references": 30},
    "`nerve`, 100 references": {"tracker": "nerve", "tracker.references": 100},
}


def _score_tracker(bench: Bench, data: DataSet, name: str, seed: int) -> dict[str, Any]:
    result = Trial(data, 0, seed, TRACKERS.get(name, bench.own_tracker)).run(bench)
    row = {"tracker": name, **score_answers(result.answers)}
    row["nearby"] = score_nearby(result.answers)
    if data.is_real:
        unseen = result.answers["t"] >= find_test_start(bench, data)
        row["last_400"] = score_answers(result.answers[unseen])["accuracy"]
    return row | {
        "seconds": result.seconds_per_volume,
        "processor_seconds": result.processor_seconds_per_volume,
    }


def _name_own_tracker(settings: dict[str, Any]) -> str:
    if target := settings.get(f"tracker.{TARGET}"):
        return f"yours: `{target}`"
    return f"yours: `{' '.join(f'{key}={value}' for key, value in settings.items())}`"


def _compare_trackers(bench: Bench, data: list[DataSet], names: list[str]) -> Rows:
    if bench.own_tracker:
        names = [*names, _name_own_tracker(bench.own_tracker)]
    runs = list(zip(data, bench.seeds, strict=True))
    rows = (_score_tracker(bench, animal, name, seed) for name in names for animal, seed in runs)
    means = list(average(rows, "tracker"))
    for row in means:
        yield row | {"ratio": row["processor_seconds"] / means[0]["processor_seconds"]}


def measure_trackers_real(bench: Bench) -> Rows:
    names = list(TRACKERS)[: bench.pick(None, 3)]
    return _compare_trackers(bench, [load_nerve(bench)] * len(bench.seeds), names)


def measure_trackers_simulated(bench: Bench) -> Rows:
    animals = [simulate_detections(bench, seed) for seed in bench.seeds]
    return _compare_trackers(bench, animals, list(TRACKERS)[:3])


def score_links(answers: pd.DataFrame, links: pd.DataFrame) -> dict[str, float]:
    """Score how often two linked rows get one id. A row without an id agrees with none."""
    ids, confidence = (answers[name].to_numpy()[links.to_numpy()] for name in ("own", "confidence"))
    identified = (ids != UNKNOWN).all(axis=1)
    confident = identified & (confidence >= CONFIDENT).all(axis=1)
    agree = pd.Series(identified & (ids[:, 0] == ids[:, 1]))
    return {
        "agreement": agree.mean(),
        "identified": identified.mean(),
        "agreement_identified": agree[identified].mean(),
        "confident": confident.mean(),
        "agreement_confident": agree[confident].mean(),
    }


def measure_second_worm(bench: Bench) -> Rows:
    """Compare with another program's links, on an animal on which no setting was chosen."""
    points = pd.read_csv(bench.require("second-worm/points.csv")).assign(id=UNKNOWN)
    links = pd.read_csv(bench.require("second-worm/links.csv"))[["row", "other_row"]]
    if bench.quick:  # the rows are in order of t, so the links keep their meaning
        points = points[points["t"] < QUICK_VOLUMES]
        links = links[(links < len(points)).all(axis=1)]
    data, rows = DataSet("second worm", True, NeuronTables(points)), []
    for name, seed in product(list(TRACKERS)[:2], bench.seeds):
        answers = Trial(data, 0, seed, TRACKERS[name]).run(bench).answers
        rows.append({"tracker": name, **score_links(answers, links)})
    return average(rows, "tracker")


COLUMNS = {
    "tracker": Column("`tracker=`"),
    "accuracy": percent("Accuracy"),
    "nearby": percent("Within 5 µm"),
    "last_400": percent("Last 400"),
    "poor_volumes": percent("Poor volumes"),
    "calibration_error": number("Calibration error"),
    "processor_seconds": number("Processor time per volume", 3, "s"),
    "ratio": number("Ratio", 1),
}
AGREEMENT = {
    "tracker": COLUMNS["tracker"],
    "agreement": percent("Agreement, all pairs"),
    "identified": percent("Pairs with two ids"),
    "agreement_identified": percent("Their agreement"),
    "confident": percent("Confident pairs"),
    "agreement_confident": percent("Their agreement"),
}
PARTS = [
    Part(measure_trackers_real, "real", COLUMNS, compares_trackers=True),
    Part(measure_trackers_simulated, "simulated", COLUMNS, compares_trackers=True),
    Part(measure_second_worm, "real", AGREEMENT, THREE_SEEDS),
]
