"""Accuracy of the trackers on points tables. Each figure is the mean over the seeds."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.bench import Bench, Rows, real_data
from benchmarks.trials import Trial, outcome
from cender.core.types import Points
from cender.evaluation.answers import answer_scores, renamed
from cender.pipeline.config import load_config
from cender.simulation.detections import detections
from cender.simulation.worm import SimulatedWorm

CHOSEN_ON = 700  # the first volumes of the real recording; settings were chosen on no others
SIMULATED_VOLUMES = 600
NETWORK_ALONE = {
    "tracker.assignment": "probability",
    "tracker.fill": False,
    "tracker.min_confidence": 0,
    "tracker.training.epochs": 10,
    "tracker.training.learning_rate": 0.003,
}
# Each adds to those before it. The first is the published method.
INGREDIENTS: dict[str, dict[str, Any]] = {
    "preset=paper": {"preset": "paper"},
    "straightening, smooth features": NETWORK_ALONE
    | {"tracker.training.copies": 0, "tracker.training.epochs": 100},
    "posture augmentation": NETWORK_ALONE | {"tracker.training.copies": 1200},
}
LATER = {
    "identities for unlabelled neurons": "discover",
    "adaptation": "adapt",
    "shipped weights as the start": "training.pretrained",
    "time": "time",
    "outlier correction": "fill",
}
for step, name in enumerate(["shape model", *LATER]):
    INGREDIENTS[name] = {f"tracker.{key}": False for key in list(LATER.values())[step:]}


def true_postures(count: int, seed: int) -> list[Points]:
    """Of an animal with all 188 nuclei of the simulator's anatomy."""
    worm = SimulatedWorm(load_config({"simulation.nuclei": [188, 188]}).simulation, 1, seed)
    return [worm.truth(t) for t in range(count)]


@cache
def table(data: str) -> pd.DataFrame:
    if data.startswith("simulated"):
        seed = int(data.removeprefix("simulated"))
        return detections(true_postures(SIMULATED_VOLUMES, 100 + seed), seed)
    points = pd.read_csv(real_data("nerve/points.csv"))
    return points if data == "nerve" else points[points["id"] >= 0].reset_index(drop=True)


def scores(bench: Bench, data: str, labelled: int, settings: dict[str, Any]) -> dict[str, Any]:
    rows = []
    for seed in bench.seeds:
        name = f"simulated{seed}" if data == "simulated" else data
        answers = outcome(Trial(name, labelled, seed, settings), table(name), bench.cache)
        answers = answers if labelled else renamed(answers)
        rows.append(answer_scores(answers))
        if data != "simulated":
            late = answers["t"] >= np.unique(table(name)["t"])[CHOSEN_ON]
            for part, chosen in {"first_700": ~late, "last_400": late}.items():
                rows[-1][part] = answer_scores(answers[chosen])["accuracy"]
    frame = pd.DataFrame(rows)
    return {**frame.mean(), "lowest": frame["accuracy"].min(), "highest": frame["accuracy"].max()}


def headline(bench: Bench) -> Rows:
    for data in ("nerve", "nerve-labelled-only", "simulated"):
        for labelled in (30, 0):
            yield {"data": data, "labelled": labelled, **scores(bench, data, labelled, {})}


def curve(bench: Bench) -> Rows:
    for labelled in (0, 1, 3, 10, 30, 80, 130):
        for preset, settings in {"default": {}, "paper": {"preset": "paper"}}.items():
            row = scores(bench, "nerve", labelled, settings)
            yield {"labelled": labelled, "preset": preset, **row}


def ingredients(bench: Bench) -> Rows:
    for name, settings in INGREDIENTS.items():
        yield {"with": name, **scores(bench, "nerve", 30, settings)}
    yield {"with": "simulated, no time", **scores(bench, "simulated", 30, {"tracker.time": False})}
