"""The trackers that read the images, each on the kind of recording that its paper has."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cender
from cender.benchmarks.bench import Bench
from cender.benchmarks.part import Column, Part, Rows, average, count, number, percent
from cender.benchmarks.timing import time_verb
from cender.core.types import UNKNOWN, Points
from cender.evaluation.scores import score_traces
from cender.geometry.assignment import match_closest_within
from cender.io.tables import NeuronTables
from cender.verbs.simulate import ACTIVITY, RECORDING

# Toyoshima 2016's Data 2, in a field that is cut to the channel.
RESTRAINED = {"restrained": True, "voxel_size": (0.33, 0.33, 1.4), "rate": 4.75}
VOLUMES, SHAPE, NUCLEUS_RADIUS = 591, (20, 128, 448), 2.0
SMALL: dict[str, Any] = {"voxel_size": (0.6, 0.6, 1.4), "shape": (20, 64, 200), "nuclei": (30, 30)}
FRAMES, NEURON_RADIUS, MAX_WRONG_SHARE = 450, 8.0, 0.05
CORD_TRACES = {"transform": None, "method": "mean", "radius": 5}
CHAINS: dict[str, dict[str, Any]] = {
    "`triplets`, the default": {},
    "`hungarian`": {"method": "hungarian"},
    "`mean_shift`": {"method": "mean_shift"},
}
# Parag et al. filmed the indicator alone, on a slide that seldom moved far.
PAPER_SCENE = {"part": "cord", "movie": {"granules": 0, "jump": 15}}
INDICATOR_ALONE = {"channels": {"reference": 1, "activity": None}}
PUBLISHED_MOTION = {"momentum": 0.5, "jump": 0, "stiffness": 0}
PLAIN_HUNGARIAN = {"method": "hungarian", "hungarian": {"window": 27, "widening": 0, "faint": 0}}
PUBLISHED_CHAINS: dict[str, dict[str, Any]] = {
    "`paper`": {"method": "paper", "motion": PUBLISHED_MOTION},
    "`hungarian`, from the last place, as published": {
        **PLAIN_HUNGARIAN,
        "motion": PUBLISHED_MOTION | {"momentum": 0},
    },
    "`hungarian`, from the predicted place": {**PLAIN_HUNGARIAN, "motion": PUBLISHED_MOTION},
    "`mean_shift`": {
        "method": "mean_shift",
        "mean_shift": {"window": 30, "widening": 0, "bandwidth": 7},
        "motion": PUBLISHED_MOTION,
    },
    "`triplets`, with all of cender's additions": {},
}


def find_ids_at_labels(found: pd.DataFrame, labels: pd.DataFrame, radius: float) -> pd.DataFrame:
    """Return the id found at each true neuron, by t and true id: UNKNOWN if none, NaN if unseen."""
    volumes, matched = NeuronTables(found).volumes(), {}
    for t, true in NeuronTables(labels).volumes().items():
        points, ids = volumes.get(t, Points.none()), np.full(len(true), UNKNOWN)
        rows, true_rows = match_closest_within(points.positions, true.positions, radius)
        ids[true_rows] = points.ids[rows]
        matched[t] = pd.Series(ids, true.ids)
    return pd.DataFrame(matched).T


def _score_tracking(results: cender.Results, folder: Path, radius: float) -> dict[str, float]:
    """Score each neuron against the id that it has when it is first in view."""
    assert results.neurons is not None and results.traces is not None
    matched = find_ids_at_labels(results.neurons, pd.read_csv(folder / "labels.csv"), radius)
    first = matched.bfill().iloc[0].astype(int)
    right = matched.eq(first).mul(first != UNKNOWN).sum() / matched.count()
    traces = results.traces.reindex(columns=first).set_axis(first.index, axis=1)
    activity = pd.read_csv(folder / ACTIVITY, index_col="t").rename(columns=int)[first.index]
    return {
        "neurons": len(first),
        "found": float((first != UNKNOWN).mean()),
        "kept": float((right == 1).mean()),
        "mostly_kept": float((right >= 1 - MAX_WRONG_SHARE).mean()),
        "right": float(right.mean()),
        **score_traces(traces, activity),
    }


def _simulate(bench: Bench, volumes: int, seed: int, simulation: dict[str, Any]) -> Path:
    settings = {"volumes": volumes, "seed": seed, "simulation": simulation}
    return time_verb(cender.simulate, out=bench.scratch / "animal", overwrite=True, **settings)[0]


def _run_mixture(bench: Bench, volumes: int, seed: int) -> dict[str, float]:
    size: dict[str, Any] = bench.pick({"shape": SHAPE}, SMALL)
    folder = _simulate(bench, volumes, seed, RESTRAINED | size)
    results, seconds = time_verb(cender.run, folder / RECORDING, tracker="mixture")
    return _score_tracking(results, folder, NUCLEUS_RADIUS) | {"seconds": seconds / volumes}


def measure_mixture(bench: Bench) -> Rows:
    volumes = bench.pick(VOLUMES, 2)
    for seed in bench.seeds:
        row = partial(_run_mixture, bench, volumes, seed)
        yield {"seed": seed, **bench.run_once(row, "mixture", volumes, seed)}


def _run_chain(
    folder: Callable[[], Path], frames: int, changes: dict[str, Any], reading: dict[str, Any]
) -> dict[str, float]:
    settings = reading | {f"tracker.{key}": value for key, value in changes.items()}
    settings |= {"neurons": folder() / "marks.csv", "axes": "TCYX", "traces": CORD_TRACES}
    results, seconds = time_verb(cender.run, folder() / RECORDING, tracker="chain", **settings)
    both = results.neurons.merge(pd.read_csv(folder() / "labels.csv"), on=["t", "id"])
    curvature = both.groupby("id")["curvature_x"].corr(both["curvature_y"]).median()
    scores = _score_tracking(results, folder(), NEURON_RADIUS)
    return scores | {"curvature_correlation": float(curvature), "seconds": seconds / frames}


def _compare_chains(
    bench: Bench, scene: dict[str, Any], ways: dict[str, dict[str, Any]], reading: dict[str, Any]
) -> Rows:
    frames, rows = bench.pick(FRAMES, 4), []
    for seed in bench.seeds:
        folder = cache(partial(_simulate, bench, frames, seed, scene))
        for name, changes in list(ways.items())[: bench.pick(None, 1)]:
            run = partial(_run_chain, folder, frames, changes, reading)
            rows.append({"way": name, **bench.run_once(run, "chain", scene, frames, seed, changes)})
    return average(rows, "way")


def measure_chain(bench: Bench) -> Rows:
    return _compare_chains(bench, {"part": "cord"}, CHAINS, {})


def measure_chain_as_published(bench: Bench) -> Rows:
    return _compare_chains(bench, PAPER_SCENE, PUBLISHED_CHAINS, INDICATOR_ALONE)


MIXTURE = {
    "seed": Column("Seed"),
    "neurons": count("Nuclei"),
    "found": percent("Found"),
    "kept": percent("Kept"),
    "right": percent("Right samples"),
    "trace_correlation": number("`trace_correlation`"),
    "seconds": number("Time per volume", 2, "s"),
}
CHAIN = {
    "way": Column("`tracker.method=`"),
    "kept": percent("Kept"),
    "mostly_kept": percent("Mostly kept"),
    "right": percent("Right samples"),
    "trace_correlation": number("`trace_correlation`"),
    "curvature_correlation": number("Curvature's correlation"),
}
PARTS = [
    Part(measure_mixture, "simulated", MIXTURE, (700, 701)),
    Part(measure_chain, "simulated", CHAIN, tuple(range(700, 716))),
    Part(measure_chain_as_published, "simulated", CHAIN, tuple(range(700, 716))),
]
