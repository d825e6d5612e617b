"""The default tracker on points tables: its accuracy, its use of corrections, and its cost.

Each accuracy is the mean over the seeds. Measure the costs alone, on an idle machine.
"""

import time
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import cender
from cender.benchmarks import datasets
from cender.benchmarks.bench import Bench
from cender.benchmarks.datasets import DataSet, find_test_start, load_nerve
from cender.benchmarks.part import THREE_SEEDS, Column, Part, Rows, average, count, number, percent
from cender.benchmarks.timing import time_command, time_verb
from cender.benchmarks.trials import Trial, score_nearby
from cender.core.types import UNKNOWN, Array, Points
from cender.evaluation.scores import rename_answers, score_answers
from cender.geometry.assignment import match_closest_within
from cender.geometry.coherent_drift import register_by_drift
from cender.geometry.midline import HALF_TURN, straighten
from cender.io.tables import NeuronTables
from cender.simulation.worm import degrade_points

ALL, LABELLED_ONLY, SIMULATED = "real, all detections", "real, labelled only", "simulated"
PUBLISHED = {80: 0.841, 130: 0.865}  # Wu et al. 2022, Table 4
NEAR_VOLUMES = 2  # on each side of a corrected volume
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
        return datasets.simulate_detections(bench, seed)
    data = load_nerve(bench)
    return data if name == ALL else data.select(data.points["id"] != UNKNOWN, name)


def _score_other_renamings(answers: pd.DataFrame, trial: Trial) -> dict[str, float]:
    """Score with no id renamed, where a made-up number is always wrong, and with all renamed."""
    own = answers["own"]
    strict = answers.assign(given=own.where(own.isin(trial.taught_ids), UNKNOWN))
    return {
        "none_renamed": score_answers(strict)["accuracy"] if trial.labelled else np.nan,
        "all_renamed": score_answers(rename_answers(answers.assign(given=own)))["accuracy"],
    }


def _score(
    bench: Bench, name: str, labelled: int, settings: dict[str, Any], trains: bool = True
) -> dict[str, Any]:
    rows = []
    for seed in bench.seeds:
        data = _load_data(bench, name, seed)
        trial = Trial(data, bench.pick(labelled, min(labelled, 3)), seed, settings, trains)
        answers = trial.run(bench).answers
        rows.append(score_answers(answers) | _score_other_renamings(answers, trial))
        rows[-1]["nearby"] = score_nearby(answers)
        if data.is_real:
            late = answers["t"] >= find_test_start(bench, data)
            for part, chosen in {"first_700": ~late, "last_400": late}.items():
                rows[-1][part] = score_answers(answers[chosen])["accuracy"]
            rows[-1]["last_400_nearby"] = score_nearby(answers[late])
    frame = pd.DataFrame(rows)
    return {**frame.mean(), "lowest": frame["accuracy"].min(), "highest": frame["accuracy"].max()}


def measure_headline(bench: Bench) -> Rows:
    for data in (ALL, LABELLED_ONLY, SIMULATED):
        for labelled in bench.pick((30, 0), (0,)):
            yield {"data": data, "labelled": labelled, **_score(bench, data, labelled, {})}


def measure_curve(bench: Bench) -> Rows:
    for labelled in bench.pick((0, 1, 3, 10, 30, 80, 130), (0,)):
        paper = _score(bench, ALL, labelled, {"preset": "paper"})["accuracy"]
        others = {"paper": paper, "published": PUBLISHED.get(labelled)}
        row = {"labelled": labelled, "given_to": "`train`" if labelled else None}
        yield row | _score(bench, ALL, labelled, {}) | others
        if labelled == 1:
            yield row | {"given_to": "`track`"} | _score(bench, ALL, labelled, {}, trains=False)


def measure_ingredients(bench: Bench) -> Rows:
    for name, settings in list(INGREDIENTS.items())[bench.pick(slice(None), slice(1, 2))]:
        yield {"with": name, "data": "real", **_score(bench, ALL, 30, settings)}
    if not bench.quick:
        row = {"with": "all but time", "data": "simulated"}
        yield row | _score(bench, SIMULATED, 30, {"tracker.time": False})


LABELLED, ACCURACY = count("Labelled volumes"), percent("Accuracy")
FAULTS = {
    "poor_volumes": percent("Poor volumes"),
    "calibration_error": number("Calibration error"),
}
HEADLINE = {
    "data": Column("Data"),
    "labelled": LABELLED,
    "accuracy": ACCURACY,
    "nearby": percent("Within 5 µm"),
    "first_700": percent("First 700"),
    "last_400": percent("Last 400"),
    "last_400_nearby": percent("Last 400, within 5 µm"),
}
CURVE = {
    "labelled": LABELLED,
    "given_to": Column("Given to"),
    "accuracy": percent("Default"),
    "lowest": percent("Its worst seed"),
    "highest": percent("Its best"),
    "last_400": percent("Its last 400"),
    "last_400_nearby": percent("The same, within 5 µm"),
    "none_renamed": percent("No id renamed"),
    "all_renamed": percent("All renamed"),
    "paper": percent("`preset=paper`"),
    "published": percent("Published"),
}
ADDED = {"with": Column("With"), "data": Column("Data"), "accuracy": ACCURACY}


def _track(points: pd.DataFrame, **arguments: Any) -> pd.DataFrame:
    neurons = cender.track(points, progress=False, **arguments).neurons
    assert neurons is not None
    return neurons


def measure_corrections(bench: Bench) -> Rows:
    """Correct every wrong id in some volumes, track again, and score the other volumes."""
    data = load_nerve(bench)
    points = data.select(data.points["t"] >= find_test_start(bench, data)).points
    t, rows = points["t"].to_numpy(), []
    for seed in bench.seeds:
        first = _track(points.drop(columns="id"), seed=seed)
        matched = rename_answers(points.assign(given=first["id"]))["given"]
        numbers = dict(zip(matched, first["id"], strict=True))  # the first run's, by true id
        true = points["id"].map(numbers).fillna(points["id"] + 1000).astype(int)
        labelled = points["id"] != UNKNOWN
        for volumes in bench.pick((3, 10, 30), (2,)):
            fixed = np.random.default_rng(seed).permutation(np.unique(t))[:volumes]
            labels = points.assign(id=true)[labelled & (true != first["id"]) & np.isin(t, fixed)]
            second = _track(first, labels=labels, seed=seed)
            gaps = np.abs(t[:, None] - fixed).min(axis=1)
            row = {"volumes": volumes, "corrections": len(labels)}
            for part, chosen in {
                "near": (gaps > 0) & (gaps <= NEAR_VOLUMES),
                "others": gaps > 0,
            }.items():
                for when, neurons in {"before": first, "after": second}.items():
                    row[f"{part}_{when}"] = (neurons["id"] == true)[labelled & chosen].mean()
            rows.append(row)
    yield from average(rows, "volumes")


CORRECTIONS = {
    "volumes": count("Mended volumes"),
    "corrections": count("Corrections"),
    "near_before": percent("Within two volumes of one, before"),
    "near_after": percent("After"),
    "others_before": percent("All other volumes, before"),
    "others_after": percent("After"),
}


def _match_by_cpd(template: Points, volume: Points) -> tuple[Array, float]:
    """Try both headings. Return the ids from the better one, and the seconds for it alone."""
    start_shape, tried = straighten(template.positions), []
    for turn in (1, HALF_TURN):
        start = time.perf_counter()
        points = straighten(volume.positions) * turn
        moved = register_by_drift(start_shape, points)
        rows, columns = match_closest_within(points, moved, 10)
        ids = np.full(len(volume), UNKNOWN)
        ids[rows] = template.ids[columns]
        tried.append((cdist(points, moved).min(axis=1).mean(), ids, time.perf_counter() - start))
    return min(tried, key=lambda result: result[0])[1:]


def measure_speed(bench: Bench) -> Rows:
    """Time all of `track`: features, network, shape model, gap filling and suggestions."""
    trial = Trial(load_nerve(bench), bench.pick(30, 3), bench.seeds[0])
    points, (model, training) = trial.data.points, trial.train(bench)
    shown, hidden = points["t"].isin(trial.label_times), points.drop(columns="id")
    tracked, assigning = time_verb(cender.track, hidden, model=model, tracker={"adapt": False})
    _, label_free = time_verb(cender.track, hidden)

    volumes = list(NeuronTables(points).volumes().values())
    template = max(NeuronTables(points[shown]).volumes().values(), key=lambda v: v.labels)
    ids, seconds = zip(*(_match_by_cpd(template, volume) for volume in volumes), strict=True)
    scored = ~shown & (points["id"] != UNKNOWN)
    for method, given, total, learning in [
        ("`track`", tracked.neurons["id"], assigning, (training, label_free - assigning)),
        ("coherent point drift", np.concatenate(ids), sum(seconds), (0, 0)),
    ]:
        yield {
            "method": method,
            "accuracy": (points["id"] == given)[scored].mean(),
            "ms_per_volume": 1000 * total / len(volumes),
            "relative": total / sum(seconds),
            "learning_seconds_30_labels": learning[0],
            "learning_seconds_no_labels": learning[1],
        }


def measure_length(bench: Bench) -> Rows:
    """Time the whole command without labels, reading included. 500 postures are reused."""
    postures = datasets.simulate_postures(bench.pick(500, 2), 100, bench.pick(188, 40))
    for volumes in bench.pick((2500, 5000, 10000), (2,)):
        file, out = bench.scratch / "points.csv", bench.scratch / str(volumes)
        points = degrade_points(postures * (volumes // len(postures)), seed=0)
        points.drop(columns="id").to_csv(file, index=False)
        seconds, peak = time_command("track", f"input={file}", f"out={out}")
        identities = pd.read_csv(out / "neurons.csv")["id"].max() + 1
        yield {"volumes": volumes, "seconds": seconds, "peak_gb": peak, "identities": identities}


SPEED = {
    "method": Column("Method"),
    "accuracy": percent("Accuracy"),
    "ms_per_volume": number("Time per volume", 1, "ms"),
    "relative": number("Ratio", 2),
    "learning_seconds_30_labels": number("Learning, 30 labelled volumes", 0, "s"),
    "learning_seconds_no_labels": number("Learning, none", 0, "s"),
}
LENGTH = {
    "volumes": count("Volumes"),
    "seconds": number("Time", 0, "s"),
    "peak_gb": number("Peak memory", 1, "GB"),
}
PARTS = [
    Part(measure_headline, "mixed", HEADLINE | FAULTS, THREE_SEEDS),
    Part(measure_curve, "real", CURVE, THREE_SEEDS),
    Part(measure_ingredients, "mixed", ADDED | FAULTS, THREE_SEEDS),
    Part(measure_corrections, "real", CORRECTIONS, THREE_SEEDS),
    Part(measure_speed, "real", SPEED),
    Part(measure_length, "simulated", LENGTH),
]
