"""Time and memory of the default tracker. Run it alone, on an idle machine."""

import time

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import cender
from benchmarks.bench import Bench, Rows, command_cost, timed
from benchmarks.identity import table, true_postures
from benchmarks.trials import Trial
from cender.core.types import UNKNOWN, Array, Points
from cender.geometry.assignment import match_closest_within
from cender.geometry.coherent_drift import drifted
from cender.geometry.midline import HALF_TURN, straighten
from cender.io.tables import NeuronTables
from cender.simulation.detections import detections


def _by_coherent_drift(template: Points, volume: Points) -> tuple[Array, float]:
    """Ids from the better heading, and the seconds for that heading alone."""
    start_shape, tried = straighten(template.positions), []
    for turn in (1, HALF_TURN):
        start = time.perf_counter()
        points = straighten(volume.positions) * turn
        moved = drifted(start_shape, points)
        rows, columns = match_closest_within(points, moved, 10)
        ids = np.full(len(volume), UNKNOWN)
        ids[rows] = template.ids[columns]
        tried.append((cdist(points, moved).min(axis=1).mean(), ids, time.perf_counter() - start))
    return min(tried, key=lambda result: result[0])[1:]


def speed(bench: Bench) -> Rows:
    """`track` is timed whole: features, network, shape model, gap filling and suggestions."""
    points = table("nerve")
    shown, hidden = Trial("nerve", 30, 0).shown(points), points.drop(columns="id")
    labels = points.assign(id=points["id"].where(shown, UNKNOWN))
    model, training = timed(cender.train, labels, out=bench.scratch / "model")
    tracked, assigning = timed(cender.track, hidden, model=model, tracker={"adapt": False})
    _, label_free = timed(cender.track, hidden)

    volumes = list(NeuronTables(points).volumes().values())
    template = max(NeuronTables(points[shown]).volumes().values(), key=lambda v: v.labels)
    ids, seconds = zip(*(_by_coherent_drift(template, volume) for volume in volumes), strict=True)
    scored = ~shown & (points["id"] != UNKNOWN)
    for method, given, total, learning in [
        ("cender", tracked.neurons["id"], assigning, (training, label_free - assigning)),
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
    postures = true_postures(500, seed=100)
    for volumes in (2500, 5000, 10000):
        file, out = bench.scratch / "points.csv", bench.scratch / str(volumes)
        points = detections(postures * (volumes // len(postures)), seed=0)
        points.drop(columns="id").to_csv(file, index=False)
        seconds, peak = command_cost("track", f"input={file}", f"out={out}")
        yield {
            "volumes": volumes,
            "seconds": seconds,
            "peak_gb": peak,
            "identities": pd.read_csv(out / "neurons.csv")["id"].max() + 1,
        }
