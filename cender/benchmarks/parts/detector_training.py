"""What labelled volumes add to the shipped detectors, on a real worm and a strange microscope."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cender
from cender.benchmarks.bench import Bench
from cender.benchmarks.datasets import load_moving_worm
from cender.benchmarks.detectors import NETWORKS, QUICK_SCHEDULES, load_detector
from cender.benchmarks.part import THREE_SEEDS, Column, Part, Rows, average, count, number
from cender.benchmarks.timing import time_verb
from cender.config import load_config
from cender.core.types import Array, Points, VoxelSize
from cender.detection.calibration import MATCH_RADIUS
from cender.evaluation.scores import score_centres
from cender.io.tables import XYZ, build_tables
from cender.verbs.simulate import build_worm

LABELLED_VOLUMES, SCORED_ANIMALS = (0, 2, 10, 30), 20
STRANGE_VOXEL = VoxelSize(0.35, 0.35, 1.5)
# Each of the first six is beyond the range that random microscopes draw it from.
STRANGE_MICROSCOPE = {
    "nucleolus": 0.95,
    "nucleus_edge": 2.5,
    "elongation": 1.9,
    "deep_blur": 2.5,
    "blur_tails": 0.5,
    "clutter": {"other_cells": 40, "neurites": 25},
    "nucleus_sigma": 1.0,
    "blur": [0.25, 1.2],
    "shape": [18, 220, 400],
    "heading": 0,
    "motion": 0.5,
}

Labelled = tuple[Array, Points]


def _train(
    bench: Bench, name: str, volumes: list[Labelled], voxel: VoxelSize, seed: int
) -> tuple[Path, float]:
    """Run `cender train` on the volumes' centres, and return the model and the time."""
    labels = build_tables({t: truth for t, (_, truth) in enumerate(volumes)}).neurons[["t", *XYZ]]
    recording = np.stack([volume for volume, _ in volumes])[:, None]
    settings: dict[str, Any] = {"detector.name": name, "voxel_size": voxel, "seed": seed}
    if bench.quick:
        settings |= {"detector.training": QUICK_SCHEDULES[name], "training.validation": 0}
    out = bench.scratch / "model"
    return time_verb(cender.train, recording, labels=labels, out=out, overwrite=True, **settings)


def _score(name: str, model: Path | None, volumes: list[Labelled], voxel: VoxelSize) -> float:
    detect = load_detector(name, model)
    pairs = [(detect(volume, voxel), truth) for volume, truth in volumes]
    return score_centres(pairs, MATCH_RADIUS)["f1_centres"]


def measure_real_training(bench: Bench) -> Rows:
    """Score each of the moving worm's two labelled volumes with a model trained on the other."""
    volumes, voxel = load_moving_worm(bench)

    def score_both(name: str, seed: int) -> dict[str, float]:
        row = {}
        for t in range(bench.pick(2, 1)):
            model, row["seconds"] = _train(bench, name, [volumes[1 - t]], voxel, seed)
            row[f"f1_t{t}"] = _score(name, model, [volumes[t]], voxel)
        return row

    for name in NETWORKS:
        shipped = [_score(name, None, [volume], voxel) for volume in volumes[: bench.pick(2, 1)]]
        runs = pd.DataFrame(
            bench.run_once(partial(score_both, name, seed), "real-training", name, seed)
            for seed in bench.seeds
        )
        means = runs.filter(like="f1").mean(axis=1)
        row = {"detector": name, "shipped": np.mean(shipped), "trained": means.mean()}
        yield row | {"worst": means.min(), "best": means.max()} | runs.mean().to_dict()


def _simulate_strange(seeds: range) -> list[Labelled]:
    settings = {"simulation": STRANGE_MICROSCOPE, "voxel_size": STRANGE_VOXEL, "volumes": 1}
    worms = (build_worm(load_config(settings | {"seed": seed})) for seed in seeds)
    return [(worm.recording.read(0, 0), worm.truth(0)) for worm in worms]


def measure_learning_curve(bench: Bench) -> Rows:
    """Train on one volume each of some animals, and score others under the same microscope."""
    counts, scored = bench.pick(LABELLED_VOLUMES, (0, 1)), range(bench.pick(SCORED_ANIMALS, 1))
    unseen, rows = _simulate_strange(scored), []

    def score(name: str, volumes: list[Labelled], seed: int) -> tuple[float, float | None]:
        model, seconds = (
            _train(bench, name, volumes, STRANGE_VOXEL, seed) if volumes else (None, None)
        )
        return _score(name, model, unseen, STRANGE_VOXEL), seconds

    for seed in bench.seeds:
        labelled = _simulate_strange(range(first := 100 * (seed + 1), first + max(counts)))
        for size in counts:
            row: dict[str, Any] = {"volumes": size}
            for name in NETWORKS:
                run, key = partial(score, name, labelled[:size], seed), (name, size, seed)
                row[name], row[f"{name}_seconds"] = bench.run_once(run, "learning-curve", *key)
            rows.append(row)
    return average(rows, "volumes")


REAL_TRAINING = {
    "detector": Column("Detector"),
    "shipped": number("Mean F1, shipped"),
    "trained": number("Trained"),
    "worst": number("Worst seed"),
    "best": number("Best seed"),
    **{f"f1_t{t}": number(f"Volume {t}") for t in (0, 1)},
    "seconds": number("Training", 0, "s"),
}
LEARNING_CURVE = {"volumes": count("Labelled volumes")}
LEARNING_CURVE |= {name: number(name) for name in NETWORKS}
LEARNING_CURVE |= {f"{name}_seconds": number(f"Training {name}", 0, "s") for name in NETWORKS}
PARTS = [
    Part(measure_real_training, "real", REAL_TRAINING, THREE_SEEDS),
    Part(measure_learning_curve, "simulated", LEARNING_CURVE),
]
