"""Measure the figures in docs/benchmarks.md. Each part prints its table.

python scripts/benchmark.py difficulty shipped trained   # simulated animals
python scripts/benchmark.py nerve moving-worm            # real data, found through CENDER_DATA
"""

import argparse
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

import cender
from cender.core.types import Points
from cender.evaluation.scores import centre_scores
from cender.evaluation.watershed import watershed_centres
from cender.pipeline.config import load_config
from cender.simulation.worm import SimulatedWorm

Rows = Iterator[dict[str, Any]]
DETECTION = ["f1_2d", "f1_3d", "f1_centres", "recall_centres"]


def real_data(name: str) -> Path:
    path = Path(os.environ.get("CENDER_DATA", "data")) / name
    if not path.exists():
        raise SystemExit(f"{path} is missing; see data/README.md.")
    return path


def timed(verb: Callable[..., Any], *inputs: Any, **settings: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return verb(*inputs, progress=False, **settings), time.perf_counter() - start


def picked(scores: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: scores[name] for name in names}


def difficulty(scratch: Path, seeds: list[int]) -> Rows:
    """Plain watershed at its best F1. It is tuned on the scored volumes, which favours it."""
    worms = [SimulatedWorm(load_config().simulation, 1, seed) for seed in range(20)]
    volumes = [(worm.recording.read(0, 0), worm.truth(0)) for worm in worms]
    voxel, tried = worms[0].recording.voxel_size, []
    for smoothing, level in product((0.2, 0.25, 0.3, 0.4), (0.2, 0.3, 0.4)):
        pairs = [
            (Points.unidentified(watershed_centres(volume, voxel, smoothing, level)), truth)
            for volume, truth in volumes
        ]
        tried.append({"smoothing": smoothing, "level": level, **centre_scores(pairs, 3)})
    yield max(tried, key=lambda row: row["f1_centres"])


def shipped(scratch: Path, seeds: list[int]) -> Rows:
    for seed in seeds:
        scores, seconds = timed(cender.demo, out=scratch / "demo", seed=seed, overwrite=True)
        yield {"seed": seed, **picked(scores, *DETECTION, "top1", "end_to_end"), "seconds": seconds}


def trained(scratch: Path, seeds: list[int]) -> Rows:
    """From random weights on 30 of an animal's 150 volumes, a second apart; scored on the rest."""
    for seed in seeds:
        common: dict[str, Any] = {"overwrite": True, "progress": False, "seed": seed}
        labels = cender.simulate(
            out=scratch / "worm", volumes=150, simulation={"rate": 1}, **common
        )
        recording, thirty = labels / "recording.tif", {"volumes": 30}
        model, seconds = timed(
            cender.train,
            recording,
            labels=labels,
            out=scratch / f"model{seed}",
            training=thirty,
            seed=seed,
        )
        scores = cender.evaluate(
            cender.run(recording, model=model, **common), labels=labels, model=model
        )
        identity = picked(scores, "top1_on_labels", "top1", "end_to_end")
        yield {"seed": seed, **picked(scores, *DETECTION), **identity, "train_seconds": seconds}


def nerve(scratch: Path, seeds: list[int]) -> Rows:
    """All detections. The count of labelled volumes includes those held out for validation."""
    points = pd.read_csv(real_data("nerve/points.csv"))
    for (preset, count), seed in product([("paper", 130), ("default", 30), ("default", 0)], seeds):
        model, seconds = None, 0.0
        if count:
            settings = {"preset": preset, "seed": seed, "training": {"volumes": count}}
            model, seconds = timed(
                cender.train, points, out=scratch / f"{preset}{seed}", **settings
            )
        elif seed != seeds[0]:
            continue  # nothing in template matching is random
        tracked, _ = timed(cender.track, points.drop(columns="id"), model=model)
        scores, _ = timed(
            cender.evaluate, tracked, labels=points, model=model, evaluation={"rename": not count}
        )
        row = {"preset": preset, "labelled": count, "seed": seed}
        yield {**row, **picked(scores, "volumes", "top1"), "train_seconds": seconds}


def moving_worm(scratch: Path, seeds: list[int]) -> Rows:
    """The shipped weights. Times are per volume, after a first run that loads the libraries."""
    recording = real_data("moving-worm/volumes.tif")
    results, _ = timed(cender.run, recording, out=scratch / "first")
    volumes = cender.info(recording)["shape"]["T"]
    seconds = {
        f"{verb.__name__}_seconds": timed(verb, recording, out=scratch / verb.__name__)[1] / volumes
        for verb in (cender.detect, cender.run)
    }
    for t, labels in pd.read_csv(real_data("moving-worm/labels.csv")).groupby("t"):
        scores = cender.evaluate(results, labels=labels)
        yield {
            "t": t,
            **picked(scores, "f1_centres", "precision_centres", "recall_centres"),
            **seconds,
        }


PARTS = {
    part.__name__.replace("_", "-"): part
    for part in (difficulty, shipped, trained, nerve, moving_worm)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=list(PARTS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    arguments = parser.parse_args()
    for name in arguments.parts:
        with tempfile.TemporaryDirectory() as scratch:
            table = pd.DataFrame(PARTS[name](Path(scratch), arguments.seeds))
        print(name, table.round(4).to_string(index=False), sep="\n", end="\n\n", flush=True)


if __name__ == "__main__":
    main()
