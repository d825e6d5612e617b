"""Time and memory of the default tracker. Run it alone, on an idle machine."""

import time

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import cender
from cender.benchmarks.bench import Bench
from cender.benchmarks.datasets import (
    load_nerve,
    simulate_postures,
)
from cender.benchmarks.part import Column, Part, Rows, count, number, percent
from cender.benchmarks.timing import time_command, time_verb
from cender.benchmarks.trials import Trial
from cender.core.types import UNKNOWN, Array, Points
from cender.geometry.assignment import match_closest_within
from cender.geometry.coherent_drift import register_by_drift
from cender.geometry.midline import HALF_TURN, straighten
from cender.io.tables import NeuronTables
from cender.simulation.worm import degrade_points


def _match_by_cpd(template: Points, volume: Points) -> tuple[Array, float]:
    """Ids from the better heading, and the seconds for that heading alone."""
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


def speed(bench: Bench) -> Rows:
    """`track` is timed whole: features, network, shape model, gap filling and suggestions."""
    trial = Trial(load_nerve(bench), bench.size(30, 3), bench.seeds[0])
    points, (model, training) = trial.data.points, trial.trained(bench)
    shown, hidden = points["t"].isin(trial.shown), points.drop(columns="id")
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


def length(bench: Bench) -> Rows:
    """The whole command, file reading included, with no labels. 500 postures are reused."""
    postures = simulate_postures(bench.size(500, 2), 100, bench.size(188, 40))
    for volumes in bench.size((2500, 5000, 10000), (2,)):
        file, out = bench.scratch / "points.csv", bench.scratch / str(volumes)
        points = degrade_points(postures * (volumes // len(postures)), seed=0)
        points.drop(columns="id").to_csv(file, index=False)
        seconds, peak = time_command("track", f"input={file}", f"out={out}")
        yield {
            "volumes": volumes,
            "seconds": seconds,
            "peak_gb": peak,
            "identities": pd.read_csv(out / "neurons.csv")["id"].max() + 1,
        }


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
PARTS = [Part(speed, "real", SPEED), Part(length, "simulated", LENGTH)]
