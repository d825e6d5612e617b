"""The trackers of points tables side by side, none of them given labels."""

from typing import Any

from cender.benchmarks.bench import Bench
from cender.benchmarks.datasets import DataSet, find_test_start, load_nerve, simulate_detections
from cender.benchmarks.part import Column, Part, Rows, average, number, percent
from cender.benchmarks.trials import Trial
from cender.evaluation.scores import score_answers

TRACKERS: dict[str, dict[str, Any]] = {
    "`cender`": {},
    "`cpd`": {"tracker": "cpd"},
    "`nerve`, 30 references": {"tracker": "nerve", "tracker.references": 30},
    "`nerve`, 100 references": {"tracker": "nerve", "tracker.references": 100},
}


def _score_tracker(bench: Bench, data: DataSet, name: str, seed: int) -> dict[str, Any]:
    outcome = Trial(data, 0, seed, TRACKERS[name]).outcome(bench)
    row = {"tracker": name, **score_answers(outcome.answers)}
    if data.real:
        unseen = outcome.answers["t"] >= find_test_start(bench, data)
        row["last_400"] = score_answers(outcome.answers[unseen])["accuracy"]
    return row | {
        "seconds": outcome.seconds_per_volume,
        "processor_seconds": outcome.processor_seconds_per_volume,
    }


def _compare_trackers(bench: Bench, data: list[DataSet], names: list[str]) -> Rows:
    rows = (
        _score_tracker(bench, it, n, s)
        for n in names
        for it, s in zip(data, bench.seeds, strict=True)
    )
    means = list(average(rows, "tracker"))
    for row in means:
        yield row | {"ratio": row["processor_seconds"] / means[0]["processor_seconds"]}


def trackers_real(bench: Bench) -> Rows:
    names = list(TRACKERS)[: bench.size(None, 3)]
    return _compare_trackers(bench, [load_nerve(bench)] * len(bench.seeds), names)


def trackers_simulated(bench: Bench) -> Rows:
    animals = [simulate_detections(bench, seed) for seed in bench.seeds]
    return _compare_trackers(bench, animals, list(TRACKERS)[:3])


COLUMNS = {
    "tracker": Column("`tracker=`"),
    "accuracy": percent("Accuracy"),
    "last_400": percent("Last 400"),
    "poor_volumes": percent("Poor volumes"),
    "calibration_error": number("Calibration error"),
    "processor_seconds": number("Processor time per volume", 3, "s"),
    "ratio": number("Ratio", 1),
}
PARTS = [Part(trackers_real, "real", COLUMNS), Part(trackers_simulated, "simulated", COLUMNS)]
