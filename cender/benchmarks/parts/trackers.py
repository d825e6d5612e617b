"""The trackers of points tables side by side, none of them given labels."""

from typing import Any

from cender.benchmarks.bench import Bench
from cender.benchmarks.datasets import DataSet, find_test_start, load_nerve, simulate_detections
from cender.benchmarks.part import Column, Part, Rows, average, number, percent
from cender.benchmarks.trials import Trial
from cender.core.targets import TARGET
from cender.evaluation.scores import score_answers

TRACKERS: dict[str, dict[str, Any]] = {
    "`cender`": {},
    "`cpd`": {"tracker": "cpd"},
    "`nerve`, 30 references": {"tracker": "nerve", "tracker.references": 30},
    "`nerve`, 100 references": {"tracker": "nerve", "tracker.references": 100},
}


def _score_tracker(bench: Bench, data: DataSet, name: str, seed: int) -> dict[str, Any]:
    result = Trial(data, 0, seed, TRACKERS.get(name, bench.own_tracker)).run(bench)
    row = {"tracker": name, **score_answers(result.answers)}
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


COLUMNS = {
    "tracker": Column("`tracker=`"),
    "accuracy": percent("Accuracy"),
    "last_400": percent("Last 400"),
    "poor_volumes": percent("Poor volumes"),
    "calibration_error": number("Calibration error"),
    "processor_seconds": number("Processor time per volume", 3, "s"),
    "ratio": number("Ratio", 1),
}
PARTS = [
    Part(measure_trackers_real, "real", COLUMNS, compares_trackers=True),
    Part(measure_trackers_simulated, "simulated", COLUMNS, compares_trackers=True),
]
