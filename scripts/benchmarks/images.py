"""The pipeline on images."""

from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import cender
from benchmarks.bench import Bench, Rows, timed
from cender.core.types import Points
from cender.evaluation.scores import centre_scores
from cender.evaluation.watershed import watershed_centres
from cender.io.tables import tables_of, write_table
from cender.io.tiff import write_hyperstack
from cender.pipeline.config import load_config
from cender.simulation.worm import SimulatedWorm

DETECTION = ["f1_2d", "f1_3d", "f1_centres", "recall_centres"]


def picked(scores: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: scores[name] for name in names}


def difficulty(bench: Bench) -> Rows:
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


def shipped(bench: Bench) -> Rows:
    for seed in bench.seeds:
        scores, seconds = timed(cender.demo, out=bench.scratch / "demo", seed=seed, overwrite=True)
        yield {"seed": seed, **picked(scores, *DETECTION, "top1", "end_to_end"), "seconds": seconds}


def _spaced_volumes(folder: Path, rate: float, seed: int) -> Path:
    """150 volumes a second apart, so that those scored do not repeat a trained posture."""
    step = round(rate)
    worm = SimulatedWorm(load_config({"simulation.rate": rate}).simulation, 150 * step, seed)
    whole = worm.recording
    spaced = replace(
        whole, shape=(150, *whole.shape[1:]), read=lambda t, channel: whole.read(t * step, channel)
    )
    write_hyperstack(folder / "recording.tif", spaced, 1)
    truth = tables_of({t: worm.truth(t * step) for t in range(len(spaced))})
    write_table(truth.neurons, folder / "labels.csv")
    write_table(truth.regions, folder / "regions.csv")
    return folder / "recording.tif"


def _trained(bench: Bench, rate: float) -> Rows:
    for seed in bench.seeds:
        recording, labels = _spaced_volumes(bench.scratch, rate, seed), bench.scratch
        out, thirty = bench.scratch / f"model{seed}", {"volumes": 30}
        model, seconds = timed(
            cender.train, recording, labels=labels, out=out, training=thirty, seed=seed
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
