"""From a NeuroPAL image to the names of a recording's identities."""

from typing import Any

import numpy as np
import pandas as pd

import cender
from cender.benchmarks.bench import Bench
from cender.benchmarks.datasets import find_test_start, load_nerve
from cender.benchmarks.part import Column, Part, Rows, average, percent
from cender.benchmarks.parts.names import TUNING_FOLDS, build_atlas, group_heads
from cender.benchmarks.timing import time_verb
from cender.config import load_config
from cender.core.types import UNKNOWN, Array
from cender.geometry.assignment import match_most_within
from cender.geometry.midline import straighten
from cender.io.names import MIN_CONFIDENT
from cender.io.tables import XYZ, NeuronTables
from cender.naming.alignment import pool_positions
from cender.naming.heads import Head
from cender.naming.same_animal import match_same_animal
from cender.simulation.worm import NeuropalWorm

VOLUMES, STILLS, MATCH_RADIUS = 30, 20, 2.0
STILL_VOXEL = (0.3, 0.3, 1.0)


def _score_nuclei(
    named: pd.DataFrame, true_positions: Array, true_names: Array
) -> dict[str, float]:
    """Return shares of all the nuclei that have a true name, whether they were found or not."""
    rows, true = match_most_within(named[XYZ].to_numpy(), true_positions, MATCH_RADIUS)
    known = pd.notna(true_names[true])
    found, names = named.iloc[rows[known]], true_names[true[known]]
    right, confident = found["name"].to_numpy(object) == names, found["confidence"] >= MIN_CONFIDENT
    counts = {"found": len(found), "right": right.sum(), "sure": confident.sum()}
    counts["sure_and_right"] = (right & confident).sum()
    return {name: count / pd.notna(true_names).sum() for name, count in counts.items()}


def measure_name_images(bench: Bench) -> Rows:
    """Name simulated images of real heads: one for each lab and fold not used for tuning."""
    coarse = {"simulation.voxel_size": (0.6, 0.6, 1.5)}
    rows, settings = list[dict[str, Any]](), load_config(bench.pick({}, coarse)).simulation
    length, voxel = bench.pick((VOLUMES, STILL_VOXEL), (2, settings.voxel_size))
    for fold, animals in group_heads(bench, "fold"):
        for animal in [] if fold in TUNING_FOLDS else animals.groupby("lab")["animal"].first():
            head, atlas = animals[animals["animal"] == animal], build_atlas(bench, "fold", fold)
            names, colours = head["name"].to_numpy(object), head[["r", "g", "b"]].to_numpy(float)
            worm = NeuropalWorm(straighten(head[XYZ].to_numpy()), colours, settings, len(rows))
            (image, still), moving = worm.render_still(voxel), worm.make_moving(length)
            volumes = [[moving.recording.read(t, 0)] for t in range(length)]
            results, _ = time_verb(cender.run, np.array(volumes), voxel_size=settings.voxel_size)
            naming: dict[str, Any] = {"atlas": atlas, "mirrored": False}
            reading = {"voxel_size": voxel, "channels.reference": 3}
            reading |= {"naming.channels": [0, 1, 2]}
            imaged, _ = time_verb(cender.name, results, neuropal=image, **naming, **reading)
            pooled, _ = time_verb(cender.name, results.neurons, **naming)  # a table has no mean
            alone, _ = time_verb(cender.name, results, **naming)
            exact, _ = time_verb(cender.name, head[[*XYZ, "r", "g", "b"]], **naming)
            sources = {
                "the table itself": _score_nuclei(exact.names, head[XYZ].to_numpy(), names),
                "NeuroPAL image": _score_nuclei(imaged.neuropal, still.positions, names[still.ids]),
            }
            truth = moving.truth(length // 2)
            recordings = {"recording, by the image": imaged, "recording alone": alone}
            recordings["the same, without its mean image"] = pooled
            for source, named in recordings.items():
                middle = named.names[named.names["t"] == length // 2]
                sources[source] = _score_nuclei(middle, truth.positions, names[truth.ids])
            rows += [{"way": source, **scores} for source, scores in sources.items()]
    yield from average(rows, "way")


def measure_same_animal(bench: Bench) -> Rows:
    """Match single volumes of the real moving worm, in place of its NeuroPAL image, to its ids.

    They are from its last 400 volumes, and the identities' positions are pooled from the first 700.
    """
    data = load_nerve(bench)
    points, late = data.points, data.points["t"] >= find_test_start(bench, data)
    tracked, _ = time_verb(cender.track, points[~late].drop(columns="id"), seed=bench.seeds[0])
    pairs = pd.DataFrame({"true": points["id"][~late], "found": tracked.neurons["id"].to_numpy()})
    identified = pairs[(pairs != UNKNOWN).all(axis=1)]
    found_id = identified.groupby("true")["found"].agg(lambda ids: ids.mode()[0])
    ids = np.setdiff1d(pairs["found"], [UNKNOWN])
    pooled = pool_positions(list(NeuronTables(tracked.neurons).volumes().values()), ids)
    stills, rows = list(NeuronTables(points[late]).volumes().values()), []
    for still in stills[:: max(len(stills) // bench.pick(STILLS, 1), 1)]:
        heads = (Head(p, None, np.full(len(p), "", object)) for p in (pooled, still.positions))
        probabilities, warnings = match_same_animal(*heads)
        known = np.isin(still.ids, found_id.index)
        right = ids[probabilities.argmax(axis=0)[known]] == found_id[still.ids[known]].to_numpy()
        confident = probabilities.max(axis=0)[known] >= MIN_CONFIDENT
        hits = {"right": right, "sure": confident, "sure_and_right": right & confident}
        rows.append({key: hit.mean() for key, hit in hits.items()} | {"warned": bool(warnings)})
    mean = pd.DataFrame(rows).mean()
    yield {**mean, "sure_right": mean["sure_and_right"] / mean["sure"]}


SHARES = {
    "right": percent("Right"),
    "sure": percent("Sure", 0),
    "sure_and_right": percent("Sure and right", 0),
}
SAME_ANIMAL = {
    "right": percent("Right", 0),
    "sure": SHARES["sure"],
    "sure_right": percent("Right, of the sure", 0),
}
PARTS = [
    Part(measure_name_images, "simulated", {"way": Column("Named from")} | SHARES),
    Part(measure_same_animal, "real", SAME_ANIMAL),
]
