"""The whole pipeline on simulated images, and how hard those images are."""

from itertools import product
from pathlib import Path
from typing import Any

import cender
from cender.benchmarks.bench import Bench
from cender.benchmarks.datasets import choose_scene, simulate_scenes, simulate_spaced
from cender.benchmarks.part import THREE_SEEDS, Part, Rows, count, number, percent
from cender.benchmarks.timing import time_verb
from cender.benchmarks.trials import QUICK_TRAINING
from cender.config import load_config
from cender.core.types import Points
from cender.evaluation.scores import score_centres
from cender.evaluation.watershed import detect_by_watershed
from cender.io.tables import write_table
from cender.io.tiff import write_hyperstack
from cender.verbs.simulate import RECORDING

DETECTION_SCORES = ["f1_2d", "f1_3d", "f1_centres", "recall_centres"]
PUBLISHED_MISSES = 0.189  # of watershed on real heads: Toyoshima et al. 2016


def measure_difficulty(bench: Bench) -> Rows:
    """Score plain watershed at its best F1. It is tuned on the scored volumes, in its favour."""
    (volumes, voxel), tried = simulate_scenes(bench), []
    grid = [*product((0.2, 0.25, 0.3, 0.4), (0.2, 0.3, 0.4))]
    for smoothing, level in bench.pick(grid, [(0.3, 0.3)]):
        pairs = [
            (Points.unidentified(detect_by_watershed(volume, voxel, smoothing, level)), truth)
            for volume, truth in volumes
        ]
        tried.append({"smoothing": smoothing, "level": level, **score_centres(pairs, 3)})
    best = max(tried, key=lambda row: row["f1_centres"])
    yield best | {"missed": 1 - best["recall_centres"], "published": PUBLISHED_MISSES}


def measure_shipped(bench: Bench) -> Rows:
    for seed in bench.seeds:
        size = choose_scene(bench) | bench.pick({}, {"volumes": 2})
        scores, seconds = time_verb(cender.demo, out=bench.scratch / str(seed), seed=seed, **size)
        row = {key: scores[key] for key in (*DETECTION_SCORES, "top1", "end_to_end")}
        yield {"seed": seed, **row, "seconds": seconds}


def _write_recording(bench: Bench, rate: float, seed: int) -> Path:
    """Write a simulated recording, with its labels beside it."""
    settings = choose_scene(bench) | {"simulation.rate": rate}
    data = simulate_spaced("", settings, bench.pick(150, 3), seed)
    assert data.images
    with data.images() as recording:
        write_hyperstack(bench.scratch / RECORDING, recording, 1)
    write_table(data.points, bench.scratch / "labels.csv")
    write_table(data.tables.regions, bench.scratch / "regions.csv")
    return bench.scratch / RECORDING


def _train_and_score(bench: Bench, rate: float) -> Rows:
    quick = {"training.volumes": 2, "detector.training": {"epochs": 1, "steps": 2}}
    settings: dict[str, Any] = QUICK_TRAINING | quick if bench.quick else {"training.volumes": 30}
    for seed in bench.seeds:
        path, labels = _write_recording(bench, rate, seed), bench.scratch
        out = bench.scratch / str(seed)
        model, seconds = time_verb(
            cender.train, path, labels=labels, out=out, seed=seed, **settings
        )
        results, _ = time_verb(cender.run, path, model=model)
        scores, _ = time_verb(cender.evaluate, results, labels=labels, model=model)
        keys = *DETECTION_SCORES, "top1_on_labels", "top1", "end_to_end"
        yield {"seed": seed, **{key: scores[key] for key in keys}, "train_seconds": seconds}


def measure_trained(bench: Bench) -> Rows:
    """Train on 30 of an animal's volumes, and score the other 120."""
    return _train_and_score(bench, load_config().simulation.rate)


def measure_slow_scan(bench: Bench) -> Rows:
    """Train and score at one volume a second, so that the animal moves far more between slices."""
    return _train_and_score(bench, rate=1)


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
    Part(measure_shipped, "simulated", SCORES, THREE_SEEDS),
    Part(measure_trained, "simulated", SCORES, THREE_SEEDS),
    Part(measure_slow_scan, "simulated", SCORES),
    Part(measure_difficulty, "simulated", DIFFICULTY),
]
