"""The pipeline on images."""

from itertools import product
from pathlib import Path
from typing import Any

import cender
from cender.benchmarks.bench import Bench
from cender.benchmarks.datasets import (
    a_second_apart,
    scene,
)
from cender.benchmarks.detectors import default_scenes
from cender.benchmarks.part import THREE_SEEDS, Part, Rows, count, number, percent
from cender.benchmarks.timing import timed
from cender.benchmarks.trials import HURRIED
from cender.core.types import Points
from cender.evaluation.scores import centre_scores
from cender.evaluation.watershed import watershed_centres
from cender.io.tables import write_table
from cender.io.tiff import write_hyperstack
from cender.pipeline.config import load_config
from cender.verbs.simulate import RECORDING

DETECTION = ["f1_2d", "f1_3d", "f1_centres", "recall_centres"]
PUBLISHED_MISSES = 0.189  # of watershed on real heads: Toyoshima et al. 2016


def picked(scores: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: scores[name] for name in names}


def difficulty(bench: Bench) -> Rows:
    """Plain watershed at its best F1. It is tuned on the scored volumes, which favours it."""
    (volumes, voxel), tried = default_scenes(bench), []
    for smoothing, level in bench.size(
        [*product((0.2, 0.25, 0.3, 0.4), (0.2, 0.3, 0.4))], [(0.3, 0.3)]
    ):
        pairs = [
            (Points.unidentified(watershed_centres(volume, voxel, smoothing, level)), truth)
            for volume, truth in volumes
        ]
        tried.append({"smoothing": smoothing, "level": level, **centre_scores(pairs, 3)})
    best = max(tried, key=lambda row: row["f1_centres"])
    yield best | {"missed": 1 - best["recall_centres"], "published": PUBLISHED_MISSES}


def shipped(bench: Bench) -> Rows:
    for seed in bench.seeds:
        size = scene(bench) | bench.size({}, {"volumes": 2})
        scores, seconds = timed(cender.demo, out=bench.scratch / str(seed), seed=seed, **size)
        yield {"seed": seed, **picked(scores, *DETECTION, "top1", "end_to_end"), "seconds": seconds}


def _written(bench: Bench, rate: float, seed: int) -> Path:
    """The recording, with its labels beside it."""
    data = a_second_apart("", scene(bench) | {"simulation.rate": rate}, bench.size(150, 3), seed)
    assert data.images
    with data.images() as recording:
        write_hyperstack(bench.scratch / RECORDING, recording, 1)
    write_table(data.points, bench.scratch / "labels.csv")
    write_table(data.tables.regions, bench.scratch / "regions.csv")
    return bench.scratch / RECORDING


def _trained(bench: Bench, rate: float) -> Rows:
    hurried = HURRIED | {"training.volumes": 2, "detector.training": {"epochs": 1, "steps": 2}}
    settings: dict[str, Any] = hurried if bench.quick else {"training.volumes": 30}
    for seed in bench.seeds:
        recording, labels, out = (
            _written(bench, rate, seed),
            bench.scratch,
            bench.scratch / str(seed),
        )
        model, seconds = timed(
            cender.train, recording, labels=labels, out=out, seed=seed, **settings
        )
        results, _ = timed(cender.run, recording, model=model)
        scores, _ = timed(cender.evaluate, results, labels=labels, model=model)
        identity = picked(scores, "top1_on_labels", "top1", "end_to_end")
        yield {"seed": seed, **picked(scores, *DETECTION), **identity, "train_seconds": seconds}


def trained(bench: Bench) -> Rows:
    """On 30 of an animal's volumes, and scored on the other 120."""
    return _trained(bench, load_config().simulation.rate)


def slow_scan(bench: Bench) -> Rows:
    """The same at one volume a second, so that the animal moves far more between slices."""
    return _trained(bench, rate=1)


DIFFICULTY = {
    "f1_centres": number("F1", 2),
    "missed": percent("Nuclei missed"),
    "published": percent("Published, for real heads"),
}
SCORES = {
    "seed": count("Seed"),
    "f1_2d": number("2D F1"),
    "f1_3d": number("3D F1"),
    "f1_centres": number("F1 on centres"),
    "top1_on_labels": number("Top-1 on labels"),
    "top1": number("Top-1"),
    "end_to_end": number("End to end"),
    "train_seconds": number("Training", 0, "s"),
}
PARTS = [
    Part(shipped, "simulated", SCORES, THREE_SEEDS),
    Part(trained, "simulated", SCORES, THREE_SEEDS),
    Part(slow_scan, "simulated", SCORES),
    Part(difficulty, "simulated", DIFFICULTY),
]
